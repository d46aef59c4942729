package smtp_test

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	gosmtp "github.com/emersion/go-smtp"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/queue/smtp"
)

const hello = "Subject: s\r\n\r\nhello\r\n"

func sendHello(ctx context.Context, t testing.TB, client *smtp.Client, to ...envelope.Address) error {
	return client.Send(ctx, mailtest.Envelope("s@example.com", to...), mailtest.Message(t, hello))
}

// A wire dials one loopback address whatever it is asked for, and counts.
type wire struct {
	address       string
	dials, writes atomic.Int32
}

func (w *wire) dial(ctx context.Context, network, _ string) (net.Conn, error) {
	w.dials.Add(1)
	conn, err := new(net.Dialer).DialContext(ctx, network, w.address)
	return countedConn{conn, w}, err
}

type countedConn struct {
	net.Conn
	wire *wire
}

func (c countedConn) Write(p []byte) (int, error) {
	c.wire.writes.Add(1)
	return c.Conn.Write(p)
}

func TestParametersAndTrace(t *testing.T) {
	p := startPeer(t, listen(t), nil)
	env := mailtest.Envelope("", "a@example.net", "nobody@example.net", "b@example.net\r\nRSET")
	env.Body, env.Return, env.EnvID = envelope.Body7Bit, envelope.ReturnHeaders, "id 1"
	env.Recipients[0].Notify, env.Recipients[0].Original = envelope.NotifySuccess, envelope.OriginalRecipient{Address: "a+b@example.net"}
	msg := mailtest.Message(t, "Subject: é\n.Odd: field\n\n"+strings.Repeat(".\n", 50_000))
	var traced []envelope.Delivery
	ctx := envelope.WithDeliveryTrace(t.Context(), func(d envelope.Delivery) { traced = append(traced, d) })
	if got := outcome(newClient(t, smtp.Config{SmartHost: p.address}).Send(ctx, env, msg)); got != "ok 5.1.1 5.1.3" {
		t.Fatal(got)
	}
	got := p.messages()[0]
	if want := (gosmtp.MailOptions{Body: gosmtp.Body8BitMIME, Size: msg.Size(), UTF8: true, Return: "HDRS", EnvelopeID: "id 1"}); got.options != want {
		t.Errorf("MAIL had %+v", got.options)
	}
	if rcpt := got.rcpt[0]; rcpt.OriginalRecipient != "a+b@example.net" || !slices.Equal(rcpt.Notify, []gosmtp.DSNNotify{"SUCCESS"}) {
		t.Errorf("RCPT had %+v", rcpt)
	}
	if got.data != mailtest.Text(t, msg) {
		t.Error("the message changed")
	}
	if d := traced[0]; len(traced) != 1 || !slices.Equal(d.Recipients, []envelope.Address{"a@example.net"}) ||
		d.Remote != "127.0.0.1" || !strings.HasPrefix(d.Reply, "250 2.0.0") || !d.ForwardsDSN || d.Note != "" || d.Final {
		t.Errorf("traced %+v", traced)
	}
}

func TestConversionIsNoted(t *testing.T) {
	p := startPeer(t, listen(t), func(s *gosmtp.Server) { s.EnableSMTPUTF8, s.EnableDSN = false, false })
	var traced envelope.Delivery
	ctx := envelope.WithDeliveryTrace(t.Context(), func(d envelope.Delivery) { traced = d })
	msg := mailtest.Message(t, "DKIM-Signature: v=1\nSubject: é\n\nhello\n")
	mailtest.Must(t, newClient(t, smtp.Config{SmartHost: p.address}).Send(ctx, mailtest.Envelope("s@example.com", "a@example.net"), msg))
	if data := p.messages()[0].data; !strings.Contains(data, "Subject: =?utf-8?") || !strings.Contains(traced.Note, "DKIM") || traced.ForwardsDSN {
		t.Errorf("traced %+v for %q", traced, data)
	}
	if msg.Header.Get("Subject") != "é" {
		t.Error("Send changed its argument")
	}
}

func TestManyRecipients(t *testing.T) {
	for _, limit := range []int{0, 70} {
		p := startPeer(t, listen(t), func(s *gosmtp.Server) { s.MaxRecipients = limit })
		var to, got []envelope.Address
		for i := range 300 {
			to = append(to, envelope.Address(fmt.Sprintf("r%d@example.net", i)))
		}
		mailtest.Must(t, sendHello(t.Context(), t, newClient(t, smtp.Config{SmartHost: p.address}), to...))
		for _, m := range p.messages() {
			for _, address := range m.recipients {
				got = append(got, envelope.Address(address))
			}
		}
		if !slices.Equal(got, to) {
			t.Errorf("with a limit of %d, %d recipients were served", limit, len(got))
		}
	}
}

func TestPooledMessageTakesTwoWrites(t *testing.T) {
	w := &wire{address: startPeer(t, listen(t), nil).address}
	client := newClient(t, smtp.Config{SmartHost: w.address, Dial: w.dial})
	mailtest.Must(t, sendHello(t.Context(), t, client, "a@example.net"))
	w.writes.Store(0)
	msg := mailtest.Message(t, "Subject: s\n\n"+strings.Repeat("hello\n", 1000))
	mailtest.Must(t, client.Send(t.Context(), mailtest.Envelope("s@example.com", "a@example.net", "b@example.net"), msg))
	if w.writes.Load() != 2 || w.dials.Load() != 1 {
		t.Errorf("%d writes and %d dials", w.writes.Load(), w.dials.Load())
	}
}

func TestConcurrentSendsThenClose(t *testing.T) {
	const senders, each = 8, 20
	p := startPeer(t, listen(t), nil)
	w := &wire{address: p.address}
	client := newClient(t, smtp.Config{SmartHost: w.address, Dial: w.dial})
	var sending sync.WaitGroup
	for range senders {
		sending.Go(func() {
			for range each {
				if err := sendHello(t.Context(), t, client, "a@example.net"); err != nil {
					t.Error(err)
				}
			}
		})
	}
	sending.Wait()
	if len(p.messages()) != senders*each || w.dials.Load() > senders {
		t.Errorf("%d messages over %d connections", len(p.messages()), w.dials.Load())
	}
	mailtest.Must(t, client.Close())
	if err := sendHello(t.Context(), t, client, "a@example.net"); !errors.Is(err, envelope.ErrUnavailable) {
		t.Errorf("after Close: %v", err)
	}
}

// A fickleFile gives other content once it has been read to its end.
type fickleFile struct{ now, later string }

func (f *fickleFile) ReadAt(p []byte, offset int64) (int, error) {
	n, err := strings.NewReader(f.now).ReadAt(p, offset)
	if int(offset)+n == len(f.now) {
		f.now = f.later
	}
	return n, err
}

func TestSpoiltBodyIsNeverCompleted(t *testing.T) {
	text := strings.Repeat("hello\r\n", 20_000)
	for name, later := range map[string]string{"cut": text[:len(text)-7], "bare LF": text[7:] + "a\n.\nb\r\n", "bare CR": text[1:] + "\r"} {
		p := startPeer(t, listen(t), nil)
		msg := &envelope.Message{Body: envelope.NewBodyAt(&fickleFile{text, later}, int64(len(text)))}
		err := newClient(t, smtp.Config{SmartHost: p.address}).Send(t.Context(), mailtest.Envelope("", "a@example.net"), msg)
		if got, ended := outcome(err), <-p.ended; got != "whole 4.3.0" || !errors.Is(ended, io.ErrUnexpectedEOF) {
			t.Errorf("%s: Send gave %s, and the server saw %v", name, got, ended)
		}
	}
}

func TestTLSAndLogin(t *testing.T) {
	serverTLS, trusting := certify(t, "relay.example.net")
	plain := startPeer(t, listen(t), func(s *gosmtp.Server) { s.AllowInsecureAuth = true })
	explicit := startPeer(t, listen(t), func(s *gosmtp.Server) { s.TLSConfig = serverTLS })
	implicit := startPeer(t, tls.NewListener(listen(t), serverTLS), nil)
	longToken := strings.Repeat("t", 2000)
	token := func(context.Context) (string, error) { return longToken, nil }
	for name, test := range map[string]struct {
		peer        *peer
		config      smtp.Config
		want, login string
		clear       bool
	}{
		"STARTTLS":      {peer: explicit, config: smtp.Config{TLSConfig: trusting, Username: "u", Password: "p"}, login: "u:p"},
		"port 465":      {peer: implicit, config: smtp.Config{SmartHost: "relay.example.net:465", TLSConfig: trusting}},
		"long token":    {peer: explicit, config: smtp.Config{TLSConfig: trusting, Username: "u", Token: token}, login: "user=u\x01auth=Bearer " + longToken + "\x01\x01"},
		"opportunistic": {peer: explicit, config: smtp.Config{TLS: smtp.TLSOpportunistic}},
		"none":          {peer: explicit, config: smtp.Config{TLS: smtp.TLSNone}, clear: true},
		"loopback":      {peer: plain, config: smtp.Config{SmartHost: "localhost:25", Username: "u", Password: "p"}, login: "u:p", clear: true},
		"not offered":   {peer: plain, want: "unavailable 4.7.4"},
		"untrusted":     {peer: explicit, config: smtp.Config{TLSConfig: &tls.Config{}}, want: "unavailable 4.7.5"},
		"wrong name":    {peer: implicit, config: smtp.Config{SmartHost: "other.example.net:465", TLSConfig: trusting}, want: "unavailable 4.7.5"},
		"no token": {peer: explicit, want: "unavailable 4.7.0", config: smtp.Config{TLSConfig: trusting, Username: "u",
			Token: func(context.Context) (string, error) { return "", &envelope.Status{Code: 550} }}},
		"panic": {peer: explicit, want: "whole 4.3.0", config: smtp.Config{TLSConfig: trusting, Username: "u",
			Token: func(context.Context) (string, error) { panic("no token") }}},
	} {
		t.Run(name, func(t *testing.T) {
			test.config.SmartHost = cmp.Or(test.config.SmartHost, "relay.example.net:587")
			test.config.Dial = (&wire{address: test.peer.address}).dial
			before := len(test.peer.messages())
			err := sendHello(t.Context(), t, newClient(t, test.config), "a@example.net")
			got := test.peer.messages()[before:]
			if outcome(err) != cmp.Or(test.want, "ok") || (len(got) == 1) != (err == nil) {
				t.Fatalf("%d messages arrived, with %v", len(got), err)
			}
			if err == nil && (got[0].secure == test.clear || got[0].login != test.login) {
				t.Errorf("TLS is %v and the login %.40q", got[0].secure, got[0].login)
			}
		})
	}
}

type distantConn struct{ net.Conn }

func (distantConn) RemoteAddr() net.Addr { return &net.TCPAddr{IP: net.IPv4(192, 0, 2, 1)} }

func TestNoLoginToALocalhostThatIsNot(t *testing.T) {
	w := &wire{address: scriptedServer(t, "accept\nS: 220 ready\nC: EHLO client.example.com\nS: 250-mx\nS: 250 AUTH PLAIN\neof")}
	client := newClient(t, smtp.Config{SmartHost: "localhost:25", Username: "u", Password: "p",
		Dial: func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := w.dial(ctx, network, address)
			return distantConn{conn}, err
		}})
	if got := outcome(sendHello(t.Context(), t, client, "a@example.net")); got != "unavailable 4.7.0" {
		t.Error(got)
	}
}

func TestInvalidEnvelope(t *testing.T) {
	w := &wire{address: startPeer(t, listen(t), nil).address}
	client := newClient(t, smtp.Config{SmartHost: w.address, Dial: w.dial})
	for want, env := range map[string]*envelope.Envelope{
		"whole 5.1.7": mailtest.Envelope("s@example.com> SIZE=1", "a@example.net"),
		"5.1.3":       mailtest.Envelope("s@example.com", ""),
		"whole 4.3.0": mailtest.Envelope("s@example.com"),
	} {
		if got := outcome(client.Send(t.Context(), env, mailtest.Message(t, hello))); got != want || w.dials.Load() > 0 {
			t.Errorf("got %s after %d dials, want %s", got, w.dials.Load(), want)
		}
	}
}

func TestBadSettings(t *testing.T) {
	const host = "relay.example.net:587"
	for want, config := range map[string]smtp.Config{
		"host:port":      {SmartHost: "relay.example.net"},
		"SmartHost is":   {SmartHost: "smtp://u:secret@relay.example.net:25"},
		"Hostname":       {Hostname: "a\r\nRSET"},
		"not one of":     {TLS: "yes"},
		"implicit TLS":   {TLS: smtp.TLSImplicit},
		"a Password":     {SmartHost: host, Username: "u"},
		"control":        {SmartHost: host, Username: "u\x00v", Password: "secret"},
		"any recipient":  {Username: "u", Password: "secret"},
		`"none" could`:   {SmartHost: host, TLS: smtp.TLSNone, Username: "u", Password: "secret"},
		"could expose t": {SmartHost: host, TLS: smtp.TLSOpportunistic, Username: "u", Password: "secret"},
	} {
		if _, err := smtp.New(config); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}
