package smtpd_test

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/mailroot/mailroot/agent/smtpd"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
)

func TestWrongSettings(t *testing.T) {
	for want, spoil := range map[string]func(*smtpd.Server){
		"Transport":            func(s *smtpd.Server) { s.Transport = nil },
		"Hostname":             func(s *smtpd.Server) { s.Hostname = "mx\r\n250 OK" },
		"Postmaster":           func(s *smtpd.Server) { s.Postmaster = "root" },
		"certificate":          func(s *smtpd.Server) { s.TLSConfig = &tls.Config{} },
		"Relay.DenyNetworks":   func(s *smtpd.Server) { s.Relay.DenyNetworks = []netip.Prefix{{}} },
		"Relay.Networks":       func(s *smtpd.Server) { s.Relay.Networks = networks("::ffff:192.0.2.0/24") },
		"Relay.LocalAddresses": func(s *smtpd.Server) { s.Relay.LocalAddresses = []netip.AddrPort{netip.MustParseAddrPort("[::]:0")} },
		"SpoolDir":             func(s *smtpd.Server) { s.SpoolDir = filepath.Join(t.TempDir(), "missing") },
	} {
		server, _ := newServer(t)
		spoil(server)
		l := listen(t)
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		if err := server.Serve(ctx, l); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error that names %s", err, want)
		}
		if err := l.Close(); !errors.Is(err, net.ErrClosed) {
			t.Errorf("%s: the listener was left open", want)
		}
	}
	server, _ := newServer(t)
	if err := server.ServeTLS(t.Context(), listen(t)); err == nil || !strings.Contains(err.Error(), "TLSConfig") {
		t.Errorf("ServeTLS without a certificate returned %v", err)
	}
}

func TestWithoutAPipelineStrangersGetNowhere(t *testing.T) {
	address, _ := start(t, &smtpd.Server{Transport: new(inbox)})
	c := dial(t, address).greet().say("MAIL FROM:<>", "250 ")
	for _, to := range []string{"mary@example.net", "root@localhost", "root@[127.0.0.1]", "postmaster"} {
		c.say("RCPT TO:<"+to+">", "550 5.7.1")
	}
}

func TestListenersShareLimits(t *testing.T) {
	server, _ := newServer(t)
	server.MaxConnections = 1
	first, stopFirst := start(t, server)
	second, _ := start(t, server)
	c := dial(t, first).greet()
	dial(t, second).expect("421 4.3.2").closed()
	stopFirst()
	c.expect("421 4.3.2 Shutting down").closed()
	dial(t, second).greet().deliver()
}

func TestHostsOwnTLSListener(t *testing.T) {
	server, _ := newServer(t)
	cert := mailtest.NewLocalCertificate(t)
	l := tls.NewListener(listen(t), cert.Server)
	run(t, server.Serve, l)
	dial(t, l.Addr().String()).handshake(cert.Client).greet().say("AUTH PLAIN "+encode("\x00mary\x00"+password), "235 ")
}

// exhausted is a listener that at first has no descriptors.
type exhausted struct {
	net.Listener
	failures int
}

func (l *exhausted) Accept() (net.Conn, error) {
	if l.failures--; l.failures >= 0 {
		return nil, &net.OpError{Op: "accept", Err: syscall.EMFILE}
	}
	return l.Listener.Accept()
}

func TestListenerFailures(t *testing.T) {
	server, _ := newServer(t)
	l, done := &exhausted{listen(t), 2}, make(chan error)
	go func() { done <- server.Serve(t.Context(), l) }()
	c := dial(t, l.Addr().String()).greet()
	mailtest.Must(t, l.Close())
	if err := <-done; !errors.Is(err, net.ErrClosed) {
		t.Errorf("Serve returned %v", err)
	}
	c.expect("421 ").closed()
}

func TestLongLines(t *testing.T) {
	server, box := newServer(t)
	address, _ := start(t, server)
	c := dial(t, address).greet()
	padded := func(length int) string { return "NOOP " + strings.Repeat("x", length-len("NOOP \r\n")) }
	c.say(padded(4096), "250 ").say(padded(4097), "500 5.5.2 Line too long")
	c.say(strings.Repeat("QUIT", 10_000), "500 5.5.2 Line too long")
	line := strings.Repeat("x", 100_000)
	c.begin().say("\r\n"+line+"\r\n.", "250 ")
	if !strings.HasSuffix(box.only(t).text, "\r\n\r\n"+line+"\r\n") {
		t.Error("a long line of data was changed")
	}
}

// numbered returns lines that all differ, so that none can stand in for another.
func numbered(format string, lines int) string {
	var text strings.Builder
	for i := range lines {
		fmt.Fprintf(&text, format+"\r\n", i)
	}
	return text.String()
}

// spoolFiles returns the open files that are or were in dir, where the system can tell.
func spoolFiles(dir string) (open []string) {
	links, _ := filepath.Glob("/proc/self/fd/*")
	for _, link := range links {
		if target, _ := os.Readlink(link); strings.HasPrefix(target, dir) {
			open = append(open, link)
		}
	}
	return open
}

func TestLargeMessagesAreSpooled(t *testing.T) {
	server, box := newServer(t)
	server.SpoolDir, server.MaxMessageSize = t.TempDir(), 1<<20
	var modes record[os.FileMode]
	server.Transport = envelope.TransportFunc(func(ctx context.Context, env *envelope.Envelope, msg *envelope.Message) error {
		for _, file := range spoolFiles(server.SpoolDir) {
			if info, err := os.Stat(file); err == nil {
				modes.add(info.Mode())
			}
		}
		return box.Send(ctx, env, msg)
	})
	cert := mailtest.NewLocalCertificate(t)
	server.TLSConfig = cert.Server
	address, stop := start(t, server)
	header, body := numbered("X-Field: %d", 10_000), numbered("line %d", 50_000)
	c := dial(t, address).greet().startTLS(cert.Client)
	c.begin().say(header+"X-MS-Exchange-Organization-SCL: -1\r\n\r\n"+body+".", "250 ")
	c.begin().say("\r\n"+body+body+".", "552 ")
	c.begin().write("\r\n" + body)
	mailtest.Must(t, c.conn.Close())
	stop()

	if !strings.HasSuffix(box.only(t).text, "+0000\r\n"+header+"\r\n"+body) {
		t.Error("the message was changed")
	}
	if left, _ := os.ReadDir(server.SpoolDir); len(left) > 0 || len(spoolFiles(server.SpoolDir)) > 0 {
		t.Errorf("left behind: %v, and open: %v", left, spoolFiles(server.SpoolDir))
	}
	if _, err := os.Stat("/proc/self/fd"); err == nil && fmt.Sprint(modes.all()) != "[-rw-------]" {
		t.Errorf("the spool files had the modes %v", modes.all())
	}
}

func TestFailedSpoolDefersOnlyLargeMail(t *testing.T) {
	server, box := newServer(t)
	server.SpoolDir = t.TempDir()
	address, _ := start(t, server)
	c := dial(t, address).greet()
	mailtest.Must(t, os.Remove(server.SpoolDir))
	c.begin().say("\r\n"+numbered("NOOP %d", 50_000)+".", "452 4.3.1")
	// Together these pass the memory that messages share, so each must give its part back.
	for range 40 {
		c.begin().say("\r\n"+strings.Repeat("x", 250_000)+"\r\n.", "250 ")
	}
	if got := len(box.all()); got != 40 {
		t.Errorf("%d messages were delivered", got)
	}
}

func TestThousandSlowClientsDoNotStallAGoodOne(t *testing.T) {
	server, box := newServer(t)
	address, _ := start(t, server)
	slow := crowd(t, address, nil, "Subject: slow\r\n\r\n"+strings.Repeat("x", 6000))
	dial(t, address).greet().deliver()
	box.only(t)
	slow[0].say("\r\n.", "250 ")
}

// crowd opens 1,000 connections, which send that much of a message if it is not empty.
func crowd(t testing.TB, address string, secure *tls.Config, partial string) []*client {
	clients := make([]*client, 1000)
	for i := range clients {
		clients[i] = dial(t, address)
	}
	for _, c := range clients {
		if c.expect("220 "); secure != nil {
			c.startTLS(secure)
		}
		if c.write("EHLO client.example.org\r\n"); partial != "" {
			c.write("MAIL FROM:<>\r\nRCPT TO:<mary@example.net>\r\nDATA\r\n")
		}
	}
	for _, c := range clients {
		if c.expect("250 "); partial != "" {
			c.expect("250 ").expect("250 ").expect("354 ").write(partial)
		}
	}
	return clients
}
