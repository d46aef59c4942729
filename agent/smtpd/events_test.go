package smtpd_test

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/queue"
)

// watching returns hooks that note every event, under the agent's name.
func watching(seen *record[string], name string) agent.Hooks {
	note := func(hook agent.Hook) error {
		seen.add(name + hook.String())
		return nil
	}
	session := func(hook agent.Hook) func(context.Context, *agent.Session) error {
		return func(context.Context, *agent.Session) error { return note(hook) }
	}
	mail := func(hook agent.Hook) func(context.Context, *agent.Mail) error {
		return func(context.Context, *agent.Mail) error { return note(hook) }
	}
	return agent.Hooks{
		OnConnect:             session(agent.OnConnect),
		OnEhloCommand:         session(agent.OnEhloCommand),
		OnHeloCommand:         session(agent.OnHeloCommand),
		OnAuthCommand:         func(context.Context, *agent.Session, string) error { return note(agent.OnAuthCommand) },
		OnEndOfAuthentication: session(agent.OnEndOfAuthentication),
		OnMailCommand:         session(agent.OnMailCommand),
		OnRcptToCommand:       func(context.Context, *agent.Session, *envelope.Recipient) error { return note(agent.OnRcptToCommand) },
		OnDataCommand:         session(agent.OnDataCommand),
		OnEndOfHeaders:        mail(agent.OnEndOfHeaders),
		OnEndOfData:           mail(agent.OnEndOfData),
		OnHelpCommand:         session(agent.OnHelpCommand),
		OnNoopCommand:         session(agent.OnNoopCommand),
		OnReject:              func(context.Context, *agent.Session, *envelope.Status) error { return note(agent.OnReject) },
		OnRsetCommand:         session(agent.OnRsetCommand),
		OnDisconnect:          session(agent.OnDisconnect),
		OnSubmittedMessage:    mail(agent.OnSubmittedMessage),
		OnResolvedMessage:     mail(agent.OnResolvedMessage),
		OnRoutedMessage:       mail(agent.OnRoutedMessage),
		OnCategorizedMessage:  mail(agent.OnCategorizedMessage),
	}
}

func sameLines(t *testing.T, got, want []string) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Errorf("got:\n%s\nwant:\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}

// AgentA has priority 1 and AgentB priority 4, yet B acts first: its event comes first.
func TestAllNineteenEventsInOrder(t *testing.T) {
	var seen record[string]
	server, box := newServer(t)
	server.Pipeline = newPipeline(t, agent.Config{Agents: []agent.Agent{
		agent.New("AgentA", agent.Hooks{OnEndOfHeaders: watching(&seen, "AgentA ").OnEndOfHeaders}),
		agent.New("all", watching(&seen, "")),
		agent.New("third", agent.Hooks{}),
		agent.New("AgentB", agent.Hooks{OnMailCommand: watching(&seen, "AgentB ").OnMailCommand}),
	}})
	q, err := queue.Open(t.TempDir(), queue.Config{Transport: box, Pipeline: server.Pipeline})
	mailtest.Must(t, err)
	defer func() { mailtest.Must(t, q.Close()) }()
	cert := mailtest.NewLocalCertificate(t)
	server.Transport, server.TLSConfig = q, cert.Server
	l := listen(t)
	stop := run(t, server.ServeTLS, l)

	c := dial(t, l.Addr().String()).handshake(cert.Client).greet()
	c.say("HELO client.example.org", "250 ").say("EHLO client.example.org", "250 ")
	c.say("AUTH PLAIN "+encode("\x00mary\x00"+password), "235 ").deliver()
	c.say("HELP", "214 ").say("NOOP", "250 ").say("WHAT", "500 ").say("RSET", "250 ").say("QUIT", "221 ").closed()
	stop()
	mailtest.Must(t, q.Drain(t.Context()))

	box.only(t)
	sameLines(t, seen.all(), []string{
		"OnConnect", "OnEhloCommand", "OnHeloCommand", "OnEhloCommand", "OnAuthCommand", "OnEndOfAuthentication",
		"OnMailCommand", "AgentB OnMailCommand", "OnRcptToCommand", "OnDataCommand",
		"AgentA OnEndOfHeaders", "OnEndOfHeaders", "OnEndOfData",
		"OnHelpCommand", "OnNoopCommand", "OnReject", "OnRsetCommand", "OnDisconnect",
		"OnSubmittedMessage", "OnResolvedMessage", "OnRoutedMessage", "OnCategorizedMessage",
	})
}

func TestEndOfHeadersComesBeforeTheBody(t *testing.T) {
	subjects, gone := make(chan string, 1), make(chan *tls.ConnectionState, 1)
	server, box := newServer(t)
	cert := mailtest.NewLocalCertificate(t)
	server.TLSConfig = cert.Server
	server.Pipeline = newPipeline(t, agent.Config{Agents: []agent.Agent{agent.New("early", agent.Hooks{
		OnEndOfHeaders: func(_ context.Context, m *agent.Mail) error {
			subjects <- m.Message.Header.Get("Subject")
			return nil
		},
		OnDisconnect: func(_ context.Context, s *agent.Session) error {
			gone <- s.TLS
			return nil
		},
	})}})
	address, _ := start(t, server)
	c := dial(t, address).greet().startTLS(cert.Client).begin()
	c.write("Subject: early\r\n\r\n")
	if got := <-subjects; got != "early" {
		t.Errorf("the hook saw the subject %q", got)
	}
	mailtest.Must(t, c.conn.Close())
	if state := <-gone; state == nil || len(box.all()) > 0 {
		t.Errorf("after a cut transfer, the TLS state is %v and the deliveries %v", state, box.all())
	}
}

func TestEnvelope(t *testing.T) {
	server, box := newServer(t)
	address, _ := start(t, server)
	dial(t, address).greet().
		say("MAIL FROM:<app@example.com> SIZE=9 BODY=8BITMIME RET=HDRS ENVID=e+2B1 SMTPUTF8", "250 ").
		say("RCPT TO:<mary@example.net> NOTIFY=SUCCESS,DELAY ORCPT=rfc822;m@example.net", "250 ").
		say("DATA", "354 ").say(".", "250 ")
	want := &envelope.Envelope{
		ID: "id1", Sender: "app@example.com", Body: envelope.Body8BitMIME, Return: envelope.ReturnHeaders, EnvID: "e+1", SMTPUTF8: true,
		Recipients: []envelope.Recipient{{Address: "mary@example.net", Notify: envelope.NotifySuccess | envelope.NotifyDelay,
			Original: envelope.OriginalRecipient{Type: "rfc822", Address: "m@example.net"}}},
		Origin: envelope.Origin{Channel: envelope.ChannelSMTP, Source: address, Helo: "client.example.org", IP: netip.MustParseAddr("127.0.0.1")},
	}
	sameLines(t, []string{fmt.Sprintf("%+v", box.only(t).env)}, []string{fmt.Sprintf("%+v", want)})
}

func TestOnEvent(t *testing.T) {
	var events record[envelope.Event]
	var ticks atomic.Int64
	var sent time.Time
	server, _ := newServer(t)
	server.Now = func() time.Time { return time.Unix(ticks.Add(1), 0) }
	server.MaxMessageSize = 100
	server.Transport = envelope.TransportFunc(func(_ context.Context, _ *envelope.Envelope, msg *envelope.Message) error {
		if sent = server.Now(); msg.Header.Get("Subject") == "later" {
			return errors.New("disk full")
		}
		return nil
	})
	server.OnEvent = func(e envelope.Event) {
		events.add(e)
		panic("which changes no reply")
	}
	address, stop := start(t, server)
	c := dial(t, address).greet().say("MAIL FROM:<app@example.com> SIZE=101", "552 ")
	c.say("MAIL FROM:<app@example.com>", "250 ").say("RCPT TO:<u@example.org>", "550 ").say("RSET", "250 ")
	c.begin().say("Subject: later\r\n.", "451 ").deliver()
	stop()

	var got []string
	for _, e := range events.all() {
		got = append(got, fmt.Sprintf("%s %s %s %v %q %.9s %q %s", e.Stage, e.Kind, e.Sender, e.Recipients, e.Subject, e.Reply, e.Reason, e.Origin.IP))
		if e.Kind == envelope.EventReceive && !e.Time.Before(sent) {
			t.Errorf("RECEIVE is timed %v, and the transport was called at %v", e.Time, sent)
		}
	}
	sameLines(t, got, []string{
		`SMTP FAIL app@example.com [] "" 552 5.3.4 "" 127.0.0.1`,
		`SMTP FAIL app@example.com [u@example.org] "" 550 5.7.1 "" 127.0.0.1`,
		`SMTP DEFER app@example.com [mary@example.net] "later" 451 4.3.0 "disk full" 127.0.0.1`,
		`SMTP RECEIVE app@example.com [mary@example.net] "hello" 250 2.0.0 "" 127.0.0.1`,
	})
}
