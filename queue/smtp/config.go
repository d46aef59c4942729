package smtp

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/mailroot/mailroot/internal/product"
	"github.com/mailroot/mailroot/internal/punycode"
)

// Config holds the settings of a [Client]. The zero value delivers to mail
// exchangers.
type Config struct {
	// SmartHost is the "host:port" that takes all mail. Empty means each
	// recipient's mail exchangers, on port 25.
	SmartHost string
	// Hostname is the name given in EHLO; by default the machine's. Mail exchangers
	// expect it to match the reverse DNS of the sending address.
	Hostname string

	// TLS says how connections are protected. The default is [TLSRequired] for a
	// smart host, [TLSImplicit] for one on port 465, and [TLSOpportunistic] for one
	// on loopback and for mail exchangers.
	TLS TLSMode
	// TLSConfig can add roots or a client certificate. By default the system's
	// roots are trusted, and the server's name is the host that is dialed.
	TLSConfig *tls.Config

	// Username logs in to the smart host, with either Password (PLAIN or LOGIN) or
	// Token (XOAUTH2). Empty means no login.
	Username, Password string
	// Token returns an OAuth 2 access token. It is called for each new connection,
	// from several goroutines at once, so it should keep a token until it expires.
	Token func(ctx context.Context) (string, error)

	// Resolver finds mail exchangers; by default [net.DefaultResolver].
	Resolver Resolver
	// Dial opens connections; by default a [net.Dialer]. It is given SmartHost, or
	// an exchanger's IP address and port 25.
	Dial func(ctx context.Context, network, address string) (net.Conn, error)

	// ConnectTimeout bounds each DNS lookup, dial, TLS handshake and call of Token.
	// The default is 30 seconds; a shorter one moves on from a dead host sooner.
	// Negative means no limit.
	ConnectTimeout time.Duration
	// Timeout bounds each write and each wait for a reply. The default is 5 minutes.
	// The reply to the end of data gets twice as long, as giving up there can
	// deliver a message twice (RFC 5321, 4.5.3.2). Negative means no limit.
	Timeout time.Duration
	// IdleTimeout is how long a connection is kept for the next message. The default
	// is 30 seconds; a longer one saves handshakes and occupies the server. Negative
	// closes each connection after its message.
	IdleTimeout time.Duration

	// Logger hears of each fall-back from TLS to clear text. Nil logs nothing.
	Logger *slog.Logger
}

// A TLSMode says how connections are protected. Empty is the default that
// [Config.TLS] describes.
type TLSMode string

// The ways to use TLS.
const (
	// TLSRequired insists on STARTTLS and a verified certificate.
	TLSRequired TLSMode = "required"
	// TLSImplicit starts with the handshake (RFC 8314), and verifies the certificate.
	TLSImplicit TLSMode = "implicit"
	// TLSOpportunistic uses STARTTLS with any certificate, and clear text if that is
	// not offered or fails (RFC 7435).
	TLSOpportunistic TLSMode = "opportunistic"
	// TLSNone never encrypts.
	TLSNone TLSMode = "none"
)

// A Resolver answers DNS queries, as *[net.Resolver] does. Names end in a dot. A
// name without records is a *[net.DNSError] with IsNotFound set, or an empty
// answer; any other error is temporary.
type Resolver interface {
	LookupMX(ctx context.Context, name string) ([]*net.MX, error)
	LookupIPAddr(ctx context.Context, host string) ([]net.IPAddr, error)
}

// complete checks the settings and fills in defaults. It returns the smart host.
func (c *Config) complete() (smartHost server, err error) {
	c.Hostname = cmp.Or(c.Hostname, product.Hostname())
	if !product.IsDomain(c.Hostname) {
		return server{}, fmt.Errorf("the Hostname %q is not an ASCII domain or an address literal", c.Hostname)
	}
	c.ConnectTimeout = cmp.Or(c.ConnectTimeout, 30*time.Second)
	c.Timeout = cmp.Or(c.Timeout, 5*time.Minute)
	c.IdleTimeout = cmp.Or(c.IdleTimeout, 30*time.Second)
	if c.Resolver == nil {
		c.Resolver = net.DefaultResolver
	}
	if c.Dial == nil {
		c.Dial = new(net.Dialer).DialContext
	}
	if c.Logger == nil {
		c.Logger = slog.New(slog.DiscardHandler)
	}
	usualTLS := TLSOpportunistic
	if c.SmartHost != "" {
		if smartHost, err = parseSmartHost(c.SmartHost); err != nil {
			return server{}, err
		}
		if strings.HasSuffix(smartHost.address, ":465") {
			usualTLS = TLSImplicit
		} else if !isLoopback(smartHost.name) {
			usualTLS = TLSRequired
		}
	}
	switch c.TLS = cmp.Or(c.TLS, usualTLS); {
	case c.TLS != TLSRequired && c.TLS != TLSImplicit && c.TLS != TLSOpportunistic && c.TLS != TLSNone:
		return server{}, fmt.Errorf("the TLS mode %q is not one of required, implicit, opportunistic and none", c.TLS)
	case c.TLS == TLSImplicit && c.SmartHost == "":
		return server{}, errors.New("implicit TLS needs a SmartHost, as mail exchangers use STARTTLS")
	}
	return smartHost, c.checkLogin(smartHost)
}

func parseSmartHost(hostPort string) (server, error) {
	host, port, err := net.SplitHostPort(hostPort)
	number, portErr := strconv.ParseUint(port, 10, 16)
	host, nameErr := punycode.Domain(host)
	_, ipErr := netip.ParseAddr(host)
	name := strings.TrimSuffix(host, ".")
	if errors.Join(err, portErr, nameErr) != nil || number == 0 || ipErr != nil && !product.IsDomain(name) {
		// The value is not quoted, as a mistaken one may be a URL with a password.
		return server{}, errors.New(`the SmartHost is not of the form host:port, as in "smtp.example.com:587"`)
	}
	return server{name: name, address: net.JoinHostPort(host, port)}, nil
}

func (c *Config) checkLogin(smartHost server) error {
	switch {
	case c.Username == "" && c.Password == "" && c.Token == nil:
		return nil
	case c.Username == "" || (c.Password == "") == (c.Token == nil):
		return errors.New("a login needs a Username, and either a Password or a Token")
	case strings.ContainsAny(c.Username+c.Password, "\x00\x01"):
		return errors.New("the Username or Password has a control character that SASL reserves")
	case c.SmartHost == "":
		return errors.New("a login needs a SmartHost, or any recipient's server could ask for it")
	case !c.verifiesTLS() && !isLoopback(smartHost.name):
		return fmt.Errorf("the TLS mode %q could expose the login: require TLS, and add a private certificate to TLSConfig.RootCAs", c.TLS)
	}
	return nil
}

func (c *Config) verifiesTLS() bool { return c.TLS == TLSRequired || c.TLS == TLSImplicit }

func isLoopback(host string) bool {
	ip, _ := netip.ParseAddr(host)
	return ip.IsLoopback() || strings.EqualFold(host, "localhost")
}

// connecting returns the context for one step that ConnectTimeout bounds.
func (c *Config) connecting(ctx context.Context) (context.Context, context.CancelFunc) {
	if c.ConnectTimeout < 0 {
		return context.WithCancel(ctx)
	}
	return context.WithTimeout(ctx, c.ConnectTimeout)
}
