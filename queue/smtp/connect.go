package smtp

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"strconv"
	"strings"

	"github.com/mailroot/mailroot/internal/esmtp"
)

// An offer is what a server's reply to EHLO lists.
type offer struct {
	esmtp.Extensions
	pipelining, startTLS, size bool
	maxSize                    int64 // 0 if none is stated
	mechanisms                 []string
}

func parseOffer(r reply) offer {
	var o offer
	_, keywords, _ := strings.Cut(strings.ToUpper(r.lines), "\n")
	for line := range strings.SplitSeq(keywords, "\n") {
		// Old servers write AUTH=LOGIN.
		keyword, rest, _ := strings.Cut(strings.TrimSpace(strings.Replace(line, "=", " ", 1)), " ")
		switch keyword {
		case "PIPELINING":
			o.pipelining = true
		case "STARTTLS":
			o.startTLS = true
		case "8BITMIME":
			o.EightBitMIME = true
		case "SMTPUTF8":
			o.SMTPUTF8 = true
		case "DSN":
			o.DSN = true
		case "SIZE":
			o.size = true
			o.maxSize, _ = strconv.ParseInt(strings.TrimSpace(rest), 10, 64)
		case "AUTH":
			o.mechanisms = append(o.mechanisms, strings.Fields(rest)...)
		}
	}
	return o
}

// A handshakeError is a failure of STARTTLS that leaves the connection useless.
type handshakeError struct{ error }

func (e handshakeError) Unwrap() error { return e.error }

// connect returns a session that is ready for MAIL.
func (c *Client) connect(ctx context.Context, to server) (*conn, error) {
	cn, err := c.open(ctx, to, c.config.TLS)
	if _, failed := errors.AsType[handshakeError](err); failed && c.config.TLS == TLSOpportunistic && ctx.Err() == nil {
		c.config.Logger.WarnContext(ctx, "TLS failed, so sending in clear text", "server", to.name, "error", err)
		return c.open(ctx, to, TLSNone)
	}
	return cn, err
}

func (c *Client) open(ctx context.Context, to server, mode TLSMode) (*conn, error) {
	dialing, cancel := c.config.connecting(ctx)
	defer cancel()
	socket, err := c.config.Dial(dialing, "tcp", to.address)
	if err != nil {
		return nil, to.fault("4.4.1", "No answer from", err)
	}
	cn := &conn{server: to, socket: socket, timeout: c.config.Timeout}
	cn.setStream(socket)
	stop, ready := context.AfterFunc(ctx, cn.abort), false
	defer func() {
		if stop(); !ready {
			cn.abort()
		}
	}()
	if err := c.introduce(ctx, cn, mode); err != nil {
		return nil, err
	}
	ready = true
	return cn, nil
}

func (c *Client) introduce(ctx context.Context, cn *conn, mode TLSMode) error {
	const noTLS = "No secure connection to"
	if mode == TLSImplicit {
		if err := c.handshake(ctx, cn); err != nil {
			return cn.fault("4.7.5", noTLS, err)
		}
	}
	greeting, err := cn.read(cn.timeout)
	if err = expect(220, greeting, err); err == nil {
		err = c.hello(cn)
	}
	if err != nil {
		return cn.fault("4.4.1", "No welcome from", err)
	}
	if mode == TLSRequired && !cn.offer.startTLS {
		return cn.fault("4.7.4", noTLS, errors.New("TLS is required, and the server does not offer STARTTLS"))
	}
	if cn.offer.startTLS && (mode == TLSRequired || mode == TLSOpportunistic) {
		if err := c.startTLS(ctx, cn); err != nil {
			return cn.fault("4.7.5", noTLS, handshakeError{err})
		}
	}
	if c.config.Username != "" {
		if err := c.login(ctx, cn); err != nil {
			return cn.fault("4.7.0", "No login to", err)
		}
		cn.offer.Auth = true
	}
	return nil
}

func (c *Client) hello(cn *conn) error {
	r, err := cn.command("EHLO " + c.config.Hostname)
	cn.offer = parseOffer(r)
	if err == nil && r.code >= 500 { // RFC 5321, 3.2
		cn.offer = offer{}
		r, err = cn.command("HELO " + c.config.Hostname)
	}
	return expect(250, r, err)
}

func (c *Client) startTLS(ctx context.Context, cn *conn) error {
	r, err := cn.command("STARTTLS")
	if err := expect(220, r, err); err != nil {
		return err
	}
	if cn.reader.Buffered() > 0 {
		return errors.New("the server sent text ahead of the handshake")
	}
	if err := c.handshake(ctx, cn); err != nil {
		return err
	}
	return c.hello(cn) // what was offered in clear no longer counts (RFC 3207, 4.2)
}

func (c *Client) handshake(ctx context.Context, cn *conn) error {
	config := new(tls.Config)
	if c.config.TLSConfig != nil {
		config = c.config.TLSConfig.Clone()
	}
	config.ServerName = cmp.Or(config.ServerName, cn.name)
	config.InsecureSkipVerify = config.InsecureSkipVerify || !c.config.verifiesTLS()
	ctx, cancel := c.config.connecting(ctx)
	defer cancel()
	secure := tls.Client(cn.socket, config)
	cn.setStream(secure)
	if err := secure.SetDeadline(deadline(cn.timeout)); err != nil {
		return err
	}
	return secure.HandshakeContext(ctx)
}
