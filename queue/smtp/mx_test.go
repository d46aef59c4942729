package smtp_test

import (
	"context"
	"errors"
	"net"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	gosmtp "github.com/emersion/go-smtp"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/queue/smtp"
)

// A zone is a resolver. Names that start with "broken" fail.
type zone struct {
	mx  map[string][]*net.MX
	ips map[string][]net.IPAddr
}

func answer[T any](records map[string][]T, name string) ([]T, error) {
	if len(records[name]) == 0 {
		return nil, &net.DNSError{Name: name, IsNotFound: !strings.HasPrefix(name, "broken")}
	}
	return records[name], nil
}

func (z zone) LookupMX(_ context.Context, name string) ([]*net.MX, error) { return answer(z.mx, name) }

func (z zone) LookupIPAddr(_ context.Context, name string) ([]net.IPAddr, error) {
	return answer(z.ips, name)
}

func testZone() zone {
	ip := func(last byte) []net.IPAddr { return []net.IPAddr{{IP: net.IPv4(192, 0, 2, last)}} }
	return zone{
		mx: map[string][]*net.MX{
			"example.net.":      {{Host: "up.example.", Pref: 10}, {Host: "down.example.", Pref: 20}},
			"backup.example.":   {{Host: "up.example.", Pref: 30}, {Host: "gone.example.", Pref: 20}, {Host: "down.example.", Pref: 10}},
			"null.example.":     {{Host: "."}},
			"lame.example.":     {{Host: "gone.example."}},
			"loop.example.":     {{Host: "client.example.com.", Pref: 10}, {Host: "up.example.", Pref: 10}},
			"standby.example.":  {{Host: "down.example.", Pref: 1}, {Host: "client.example.com.", Pref: 2}, {Host: "up.example.", Pref: 3}},
			"busy.example.net.": {{Host: "busy.example.", Pref: 1}, {Host: "up.example.", Pref: 2}},
		},
		ips: map[string][]net.IPAddr{
			"up.example.": ip(1), "xn--bcher-kva.example.": ip(1), "null.example.": ip(1), "broken.example.": ip(1),
			"down.example.": ip(2), "busy.example.": ip(3),
		},
	}
}

// A switchboard connects made-up addresses to loopback servers.
type switchboard struct {
	routes map[string]string
	mu     sync.Mutex
	dialed []string
}

func (s *switchboard) dial(ctx context.Context, network, address string) (net.Conn, error) {
	s.mu.Lock()
	s.dialed = append(s.dialed, strings.TrimSuffix(strings.TrimPrefix(address, "192.0.2."), ":25"))
	s.mu.Unlock()
	if s.routes[address] == "" {
		return nil, errors.New("connection refused")
	}
	return new(net.Dialer).DialContext(ctx, network, s.routes[address])
}

func TestExchangers(t *testing.T) {
	p := startPeer(t, listen(t), nil)
	for _, test := range []struct {
		to           envelope.Address
		want, dialed string
	}{
		{"a@EXAMPLE.net", "ok", "1"},
		{"nobody@example.net", "5.1.1", "1"},
		{"a@backup.example", "ok", "2 1"},
		{"a@up.example", "ok", "1"},
		{"a@bücher.example", "ok", "1"},
		{"a@[192.0.2.1]", "ok", "1"},
		{"a@[IPv6:2001:db8::1]", "4.4.1", "[2001:db8::1]"},
		{"a@down.example", "4.4.1", "2"},
		{"a@null.example", "5.1.10", ""},
		{"a@gone.example", "5.4.4", ""},
		{"a@lame.example", "4.4.4", ""},
		{"a@broken.example", "4.4.3", ""},
		{"a@loop.example", "5.3.5", ""},
		{"a@standby.example", "4.4.1", "2"},
	} {
		board := &switchboard{routes: map[string]string{"192.0.2.1:25": p.address}}
		err := sendHello(t.Context(), t, newClient(t, smtp.Config{Resolver: testZone(), Dial: board.dial}), test.to)
		if got, dialed := outcome(err), strings.Join(board.dialed, " "); got != test.want || dialed != test.dialed {
			t.Errorf("%s: got %s after dialing %q", test.to, got, dialed)
		}
		if status := envelope.Classify(err, 1)[0]; status != nil && errors.Is(status, envelope.ErrUnavailable) {
			t.Errorf("%s: one domain made the transport unavailable", test.to)
		}
	}
}

func TestNextExchangerOnlyBeforeTheDot(t *testing.T) {
	const opening = "accept\nS: 220 ready\nC: EHLO client.example.com\nS: 250 mx\nC: MAIL FROM:<s@example.com>\n"
	for script, want := range map[string]string{
		"S: 421 busy":  "ok",
		"S: 451 later": "ok",
		"S: 550 no":    "5.0.0",
		"S: 250 ok\nC: RCPT TO:<a@busy.example.net>\nS: 250 ok\nC: DATA\nS: 354 go on\ndata\nclose": "4.4.2",
	} {
		p := startPeer(t, listen(t), nil)
		board := &switchboard{routes: map[string]string{"192.0.2.1:25": p.address, "192.0.2.3:25": scriptedServer(t, opening+script)}}
		err := sendHello(t.Context(), t, newClient(t, smtp.Config{Resolver: testZone(), Dial: board.dial}), "a@busy.example.net")
		if got := outcome(err); got != want || (len(p.messages()) == 1) != (err == nil) {
			t.Errorf("%q: got %s, and the backup has %d messages", script, got, len(p.messages()))
		}
	}
}

func TestExchangersAndTLS(t *testing.T) {
	serverTLS, trusting := certify(t, "up.example")
	p := startPeer(t, listen(t), func(s *gosmtp.Server) { s.TLSConfig = serverTLS })
	for want, config := range map[string]smtp.Config{"ok": {}, "ok 4.7.5": {TLS: smtp.TLSRequired, TLSConfig: trusting}} {
		config.Resolver, config.Dial = testZone(), (&wire{address: p.address}).dial
		if got := outcome(sendHello(t.Context(), t, newClient(t, config), "a@example.net", "b@down.example")); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
	if got := p.messages(); len(got) != 3 || slices.ContainsFunc(got, func(m received) bool { return !m.secure || len(m.recipients) != 1 }) {
		t.Errorf("got %+v", got)
	}
}

func TestDeadDomainHoldsNobodyUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		alive := pipeTo(append(slices.Clone(smoothSession), "221 bye"), make(chan string, 10))
		client := newClient(t, smtp.Config{Resolver: testZone(), IdleTimeout: -1,
			Dial: func(ctx context.Context, network, address string) (net.Conn, error) {
				if address == "192.0.2.1:25" {
					return alive(ctx, network, address)
				}
				<-ctx.Done()
				return nil, ctx.Err()
			}})
		for _, round := range []struct{ pause, takes time.Duration }{{0, 30 * time.Second}, {time.Second, 0}, {time.Minute, 30 * time.Second}} {
			time.Sleep(round.pause)
			start, served := time.Now(), time.Duration(-1)
			ctx := envelope.WithDeliveryTrace(t.Context(), func(envelope.Delivery) { served = time.Since(start) })
			got := outcome(client.Send(ctx, mailtest.Envelope("", "a@down.example", "b@up.example"), mailtest.Message(t, hello)))
			if got != "4.4.1 ok" || served != 0 || time.Since(start) != round.takes {
				t.Errorf("got %s after %v, with the live domain served after %v", got, time.Since(start), served)
			}
		}
	})
}

func TestADeadDomainWithManyServersCostsOneRoundOfTimeOuts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client := newClient(t, smtp.Config{Resolver: testZone(), Dial: func(ctx context.Context, _, _ string) (net.Conn, error) {
			<-ctx.Done()
			return nil, ctx.Err()
		}})
		for _, want := range []time.Duration{time.Minute, 0} {
			start := time.Now()
			if got := outcome(sendHello(t.Context(), t, client, "a@example.net")); got != "4.4.1" || time.Since(start) != want {
				t.Errorf("got %s after %v, want %v", got, time.Since(start), want)
			}
		}
	})
}

func TestOnlyASlowDomainIsHeldToItsShareOfTheCallers(t *testing.T) {
	for _, c := range []struct {
		greetsAfter, allDoneWithin time.Duration
		served                     int
	}{{time.Second, 7 * time.Second, 40}, {25 * time.Second, 25 * time.Second, 2}} {
		synctest.Test(t, func(t *testing.T) {
			alive := pipeTo(append(slices.Clone(smoothSession), "221 bye"), make(chan string, 1000))
			client := newClient(t, smtp.Config{Resolver: testZone(), IdleTimeout: -1,
				Dial: func(ctx context.Context, network, address string) (net.Conn, error) {
					time.Sleep(c.greetsAfter)
					return alive(ctx, network, address)
				}})
			start, outcomes := time.Now(), make(chan string, 40)
			var next atomic.Int32
			var callers sync.WaitGroup
			for range 8 {
				callers.Go(func() {
					for next.Add(1) <= 40 {
						outcomes <- outcome(sendHello(t.Context(), t, client, "a@up.example"))
					}
				})
			}
			callers.Wait()
			close(outcomes)
			counts := map[string]int{}
			for got := range outcomes {
				counts[got]++
			}
			if counts["ok"] != c.served || counts["4.4.5"] != 40-c.served || time.Since(start) > c.allDoneWithin {
				t.Errorf("got %v after %v", counts, time.Since(start))
			}
		})
	}
}

func TestACallbackThatEndsItsGoroutineIsNoSuccess(t *testing.T) {
	client := newClient(t, smtp.Config{Resolver: testZone(), Dial: func(context.Context, string, string) (net.Conn, error) {
		runtime.Goexit()
		return nil, net.ErrClosed
	}})
	if got := outcome(sendHello(t.Context(), t, client, "a@up.example", "b@down.example")); got != "4.3.0 4.3.0" {
		t.Errorf("got %s", got)
	}
}
