package smtpd_test

import (
	"bufio"
	"context"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"io"
	"log"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/smtpd"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
)

func TestMain(m *testing.M) {
	if certFile := os.Getenv(childCert); certFile != "" {
		log.Fatal(serveAsChild(certFile, os.Getenv(childKey)))
	}
	goleak.VerifyTestMain(m)
}

const password = "open sesame"

// checkLogin knows every user by the one password, but for some who go wrong.
func checkLogin(_ context.Context, username, given string) (string, error) {
	switch {
	case username == "outage":
		return "", errors.New("the user database is down")
	case username == "panic":
		panic("in the authenticator")
	case username == "nameless":
		return "", nil
	case given != password && given != "":
		return "", smtpd.ErrBadCredentials
	}
	return strings.ToLower(username), nil
}

func encode(text string) string { return base64.StdEncoding.EncodeToString([]byte(text)) }

// A record is a list that several goroutines add to.
type record[T any] struct {
	mu    sync.Mutex
	items []T
}

func (r *record[T]) add(item T) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.items = append(r.items, item)
}

func (r *record[T]) all() []T {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.items)
}

type delivery struct {
	env  *envelope.Envelope
	text string
}

// An inbox is a transport that keeps what it gets.
type inbox struct{ record[delivery] }

func (b *inbox) Send(_ context.Context, env *envelope.Envelope, msg *envelope.Message) error {
	var text strings.Builder
	if _, err := msg.WriteTo(&text); err != nil {
		return err
	}
	b.add(delivery{env.Clone(), text.String()})
	return nil
}

func (b *inbox) only(t testing.TB) delivery {
	t.Helper()
	got := b.all()
	if len(got) != 1 {
		t.Fatalf("%d messages were delivered, want 1", len(got))
	}
	return got[0]
}

// newPipeline accepts example.net, and names every message id1.
func newPipeline(t testing.TB, config agent.Config) *agent.Pipeline {
	t.Helper()
	if config.Domains == nil {
		config.Domains = map[string]agent.DomainKind{"example.net": agent.Authoritative}
	}
	config.NewID = mailtest.FixedID
	p, err := agent.NewPipeline(config)
	mailtest.Must(t, err)
	return p
}

func newServer(t testing.TB) (*smtpd.Server, *inbox) {
	box := new(inbox)
	return &smtpd.Server{
		Transport: box, Pipeline: newPipeline(t, agent.Config{}), Hostname: "mx.example.net",
		Authenticator: smtpd.AuthenticatorFunc(checkLogin), Now: mailtest.FixedTime,
	}, box
}

func listen(t testing.TB) net.Listener {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	mailtest.Must(t, err)
	return l
}

// run serves until stop is called or the test ends. Stop waits for serve to return.
func run(t testing.TB, serve func(context.Context, net.Listener) error, l net.Listener) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- serve(ctx, l) }()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			t.Errorf("Serve returned %v", err)
		}
	})
	t.Cleanup(stop)
	return stop
}

// start serves on loopback, and returns the address.
func start(t testing.TB, server *smtpd.Server) (address string, stop func()) {
	l := listen(t)
	return l.Addr().String(), run(t, server.Serve, l)
}

// A disguise is a listener whose next connection reports other addresses than its own.
type disguise struct {
	net.Listener
	next chan [2]string // remote and local
}

type disguised struct {
	*net.TCPConn
	remote, local net.Addr
}

func (c disguised) RemoteAddr() net.Addr { return c.remote }
func (c disguised) LocalAddr() net.Addr  { return c.local }

// A textAddr keeps an IPv4-mapped address as it is written, which a net.TCPAddr does not.
type textAddr string

func (textAddr) Network() string  { return "tcp" }
func (a textAddr) String() string { return string(a) }

func (d disguise) Accept() (net.Conn, error) {
	conn, err := d.Listener.Accept()
	if err != nil {
		return nil, err
	}
	as := <-d.next
	return disguised{conn.(*net.TCPConn), textAddr(as[0]), textAddr(as[1])}, nil
}

func networks(texts ...string) (list []netip.Prefix) {
	for _, text := range texts {
		list = append(list, netip.MustParsePrefix(text))
	}
	return list
}

// A client talks SMTP line by line, and fails the test on any surprise.
type client struct {
	t    testing.TB
	conn net.Conn
	in   *bufio.Reader
}

func newClient(t testing.TB, conn net.Conn) *client {
	t.Cleanup(func() { _ = conn.Close() })
	return &client{t, conn, bufio.NewReaderSize(conn, 512)}
}

func dial(t testing.TB, address string) *client {
	t.Helper()
	conn, err := net.Dial("tcp", address)
	mailtest.Must(t, err)
	mailtest.Must(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	return newClient(t, conn)
}

func (c *client) write(text string) {
	c.t.Helper()
	_, err := io.WriteString(c.conn, text)
	mailtest.Must(c.t, err)
}

func (c *client) line() string {
	c.t.Helper()
	line, err := c.in.ReadString('\n')
	if err != nil || !strings.HasSuffix(line, "\r\n") {
		c.t.Fatalf("read %q, %v; want a reply", line, err)
	}
	return strings.TrimSuffix(line, "\r\n")
}

// reply returns the last line of the next reply.
func (c *client) reply() string {
	c.t.Helper()
	for {
		if line := c.line(); len(line) < 4 || line[3] != '-' {
			return line
		}
	}
}

func (c *client) expect(prefix string) *client {
	c.t.Helper()
	if got := c.reply(); !strings.HasPrefix(got, prefix) {
		c.t.Fatalf("got %q, want %q", got, prefix)
	}
	return c
}

func (c *client) say(line, prefix string) *client {
	c.t.Helper()
	c.write(line + "\r\n")
	return c.expect(prefix)
}

func (c *client) greet() *client {
	c.t.Helper()
	return c.expect("220 ").say("EHLO client.example.org", "250 ")
}

func (c *client) handshake(config *tls.Config) *client {
	c.t.Helper()
	secure := tls.Client(c.conn, config)
	mailtest.Must(c.t, secure.Handshake())
	c.conn = secure
	c.in.Reset(secure)
	return c
}

func (c *client) startTLS(config *tls.Config) *client {
	c.t.Helper()
	return c.say("STARTTLS", "220 ").handshake(config).say("EHLO client.example.org", "250 ")
}

// begin goes as far as the 354.
func (c *client) begin() *client {
	c.t.Helper()
	return c.say("MAIL FROM:<app@example.com>", "250 ").say("RCPT TO:<mary@example.net>", "250 ").say("DATA", "354 ")
}

func (c *client) deliver() *client {
	c.t.Helper()
	return c.begin().say("Subject: hello\r\n\r\nbody\r\n.", "250 ")
}

// closed waits for the server to end the connection with nothing more to say.
func (c *client) closed() {
	c.t.Helper()
	if rest, err := io.ReadAll(c.in); len(rest) > 0 || errors.Is(err, os.ErrDeadlineExceeded) {
		c.t.Fatalf("read %q, %v; want the connection closed", rest, err)
	}
	_ = c.conn.Close()
}
