package smtpd_test

import (
	"context"
	"io"
	"net"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mailroot/mailroot/agent/smtpd"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
)

// pipes is a listener in memory, on which synctest can make time pass.
type pipes struct {
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once
}

func newPipes() *pipes { return &pipes{conns: make(chan net.Conn), closed: make(chan struct{})} }

func (p *pipes) Addr() net.Addr { return textAddr("pipes") }

func (p *pipes) Accept() (net.Conn, error) {
	select {
	case conn := <-p.conns:
		return conn, nil
	case <-p.closed:
		return nil, net.ErrClosed
	}
}

func (p *pipes) Close() error {
	p.once.Do(func() { close(p.closed) })
	return nil
}

func (p *pipes) dial(t *testing.T) *client {
	near, far := net.Pipe()
	p.conns <- far
	return newClient(t, near)
}

func startOnPipes(t *testing.T, server *smtpd.Server) (l *pipes, stop func()) {
	l = newPipes()
	return l, run(t, server.Serve, l)
}

// drip sends text again and again, until the connection fails.
func (c *client) drip(text string, every time.Duration) {
	done := make(chan struct{})
	c.t.Cleanup(func() {
		_ = c.conn.Close()
		<-done
	})
	go func() {
		defer close(done)
		for err := error(nil); err == nil; time.Sleep(every) {
			_, err = io.WriteString(c.conn, text)
		}
	}()
}

// takes checks that wait lasts about as long as it should.
func takes(t *testing.T, want time.Duration, wait func()) {
	t.Helper()
	began := time.Now()
	wait()
	if got := time.Since(began); got < want || got > want+10*time.Second {
		t.Errorf("it took %v, want %v", got, want)
	}
}

func TestSlowClientsAreCutOff(t *testing.T) {
	cert := mailtest.NewLocalCertificate(t)
	for name, stall := range map[string]func(c *client) (lastReply string){
		"silent":           func(*client) string { return "421 4.4.2" },
		"dripped command":  func(c *client) string { c.drip("N", time.Minute); return "421 4.4.2" },
		"endless command":  func(c *client) string { c.drip(strings.Repeat("N", 5000), time.Second); return "421 4.4.2" },
		"dripped data":     func(c *client) string { c.begin().drip("x\r\n", time.Minute); return "421 4.4.2" },
		"endless data":     func(c *client) string { c.begin().drip(strings.Repeat("x", 5000), time.Second); return "421 4.4.2" },
		"no TLS handshake": func(c *client) string { c.say("STARTTLS", "220 "); return "" },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				server, box := newServer(t)
				server.TLSConfig, server.MaxMessageSize = cert.Server, 10_000
				l, _ := startOnPipes(t, server)
				c := l.dial(t).greet()
				takes(t, 5*time.Minute, func() {
					if reply := stall(c); reply != "" {
						c.expect(reply)
					}
					c.closed()
				})
				if len(box.all()) > 0 {
					t.Error("a cut transfer was delivered")
				}
			})
		})
	}
}

func TestClientThatDoesNotReadLosesItsPlace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server, _ := newServer(t)
		server.MaxConnections = 1
		l, _ := startOnPipes(t, server)
		l.dial(t)
		time.Sleep(4 * time.Minute)
		l.dial(t).expect("421 4.3.2")
		time.Sleep(2 * time.Minute)
		l.dial(t).greet()
	})
}

func TestSessionTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server, _ := newServer(t)
		l, _ := startOnPipes(t, server)
		c := l.dial(t).greet()
		for range 2 {
			c.deliver()
			for range 7 {
				time.Sleep(4 * time.Minute)
				c.say("NOOP", "250 ")
			}
		}
		time.Sleep(4 * time.Minute)
		c.say("NOOP", "421 4.4.2").closed()
	})
}

func TestSlowButSteadyClientAndSlowTransport(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server, box := newServer(t)
		server.Timeout = time.Minute
		server.Transport = envelope.TransportFunc(func(ctx context.Context, env *envelope.Envelope, msg *envelope.Message) error {
			time.Sleep(5 * time.Minute)
			return box.Send(ctx, env, msg)
		})
		l, _ := startOnPipes(t, server)
		c := l.dial(t).greet().begin()
		for range 600 {
			c.write("\r\n" + strings.Repeat("x", 1100))
			time.Sleep(time.Second)
		}
		c.say("\r\n.", "250 ").say("NOOP", "250 ")
		box.only(t)
	})
}

func TestLargeMessagesTakeTurnsAndSmallOnesDoNotWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server, box := newServer(t)
		var inside record[bool]
		proceed := make(chan struct{})
		server.Transport = envelope.TransportFunc(func(ctx context.Context, env *envelope.Envelope, msg *envelope.Message) error {
			if msg.Size() > 8<<10 {
				inside.add(true)
				<-proceed
			}
			return box.Send(ctx, env, msg)
		})
		l, _ := startOnPipes(t, server)
		var crowd []*client
		for range 70 {
			c := l.dial(t).greet().begin()
			c.write("\r\n" + textLines(9000) + ".\r\n")
			crowd = append(crowd, c)
		}
		synctest.Wait()
		if got := len(inside.all()); got != 64 {
			t.Errorf("the transport has %d large messages at once, want 64", got)
		}
		l.dial(t).greet().deliver()
		close(proceed)
		for _, c := range crowd {
			c.expect("250 ")
		}
	})
}

func TestShutdown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server, box := newServer(t)
		server.Transport = envelope.TransportFunc(func(ctx context.Context, env *envelope.Envelope, msg *envelope.Message) error {
			if msg.Header.Has("X-Hang") {
				<-ctx.Done()
			}
			if ctx.Err() != nil {
				return ctx.Err()
			}
			return box.Send(ctx, env, msg)
		})
		l, stop := startOnPipes(t, server)
		idle, busy, stalled, waiting := l.dial(t).greet(), l.dial(t).greet().begin(), l.dial(t).greet().begin(), l.dial(t).greet().begin()
		waiting.write("X-Hang: yes\r\n.\r\n")
		go stop()
		takes(t, 10*time.Second, func() {
			idle.expect("421 4.3.2").closed()
			time.Sleep(9 * time.Second)
			busy.say("Subject: in time\r\n.\r\nMAIL FROM:<>", "250 2.0.0").expect("421 4.3.2").closed()
			stalled.expect("421 4.3.2").closed()
			waiting.expect("451 ").expect("421 4.3.2").closed()
			stop()
		})
		if got := box.only(t); !strings.Contains(got.text, "in time") {
			t.Errorf("delivered %q", got.text)
		}
	})
}

func TestShutdownLeavesATransportThatIgnoresIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		release := make(chan struct{})
		defer close(release)
		server, _ := newServer(t)
		server.Transport = envelope.TransportFunc(func(context.Context, *envelope.Envelope, *envelope.Message) error {
			<-release
			return nil
		})
		ctx, cancel := context.WithCancel(t.Context())
		l, done := newPipes(), make(chan error)
		go func() { done <- server.Serve(ctx, l) }()
		c := l.dial(t).greet().begin()
		c.write(".\r\n")
		cancel()
		if err := <-done; err == nil || !strings.Contains(err.Error(), "ignores its context") {
			t.Errorf("Serve returned %v", err)
		}
		mailtest.Must(t, c.conn.Close())
	})
}

// A pipe gives a reader exactly one write at a time.
func TestPipelinedGroupGetsOneWrite(t *testing.T) {
	server, _ := newServer(t)
	l, _ := startOnPipes(t, server)
	c := l.dial(t).greet()
	c.write("MAIL FROM:<>\r\nRCPT TO:<a@example.net>\r\nRCPT TO:<b@example.org>\r\nDATA\r\n")
	buffer := make([]byte, 1000)
	n, err := c.conn.Read(buffer)
	if err != nil || strings.Count(string(buffer[:n]), "\r\n") != 4 {
		t.Errorf("the first write was %q, %v", buffer[:n], err)
	}
}

func TestDataSplitAnywhere(t *testing.T) {
	const data = "Subject: a\r\nTo: b\r\r\n\r\n..c\n.\r\n.\r\n"
	server, box := newServer(t)
	l, _ := startOnPipes(t, server)
	c := l.dial(t).greet()
	for i := 1; i < len(data); i++ {
		c.begin().write(data[:i])
		c.write(data[i:])
		c.expect("250 ")
		if got := box.all()[i-1].text; !strings.HasSuffix(got, "+0000\r\nSubject: a\r\nTo: b\r\n\r\n.c\r\n.\r\n") {
			t.Errorf("split at %d: %q", i, got)
		}
	}
}
