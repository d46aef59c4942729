package agent

import (
	"context"
	"crypto/tls"
	"maps"
	"net/netip"
	"time"

	"github.com/mailroot/mailroot/envelope"
)

// A Client is what is known of the other end of an SMTP connection.
type Client struct {
	// Remote is the client's address, and Local the one that it connected to.
	Remote, Local netip.AddrPort
	// Source names the listener.
	Source string
	// Helo is the name that the client gave, which it may have made up.
	Helo string
	// TLS is nil until the connection is encrypted.
	TLS *tls.ConnectionState
	// Account is who the client proved to be.
	Account string
	// RelayRule names the account or rule that lets the client relay. It is empty if
	// the client may not.
	RelayRule string
}

// Anonymous reports whether the client has neither logged in nor may relay.
func (c Client) Anonymous() bool { return c.Account == "" && c.RelayRule == "" }

// A Session is an SMTP connection in an agent's hands. Only a [Receiver] can make
// one, and it is not safe for concurrent use.
type Session struct {
	// Client is for reading. Changes to it do not reach the server.
	Client
	// Envelope is the message under way, with the recipients accepted so far, or nil
	// between messages. Changes made in OnMailCommand, OnRcptToCommand and
	// OnDataCommand last if the command is accepted, except those to Recipients.
	Envelope *envelope.Envelope

	job       *job
	states    states
	stuck     []*member // agents whose hooks were abandoned on this connection
	bypassBy  string
	notes     map[string]string // replaced, never changed: an abandoned hook may hold it
	recipient *envelope.Recipient
	closing   *verdict
}

// BypassAntiSpam spares the rest of this connection, and the mail that it brings,
// from the agents that set [Hooks.AntiSpam].
func (s *Session) BypassAntiSpam() { s.bypassBy = s.job.stand.agent.name }

// SetProperty leaves a note for the other agents on this connection. Unlike a
// property of the envelope, it outlasts a message that is refused or dropped, and it
// is never stored. Start the key with the name of its agent and a dot.
func (s *Session) SetProperty(key, value string) {
	notes := make(map[string]string, len(s.notes)+1)
	maps.Copy(notes, s.notes)
	notes[key] = value
	s.notes = notes
}

// Property returns what [Session.SetProperty] was last given for the key, or "".
func (s *Session) Property(key string) string { return s.notes[key] }

// Tarpit holds up the reply for d, to slow down a client that is guessing. It returns
// early, with an error, if ctx ends. Keep d below [Config.Timeout].
func (s *Session) Tarpit(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Record is like [Mail.Record].
func (s *Session) Record(action, reason string) {
	s.job.noteDecision(s.subject(), nil, action, reason, nil)
}

// Organization returns the accepted domains and the directory.
func (s *Session) Organization() *Organization { return &s.job.p.organization }

// subject returns what an event on the current command is about.
func (s *Session) subject() *envelope.Envelope {
	var env envelope.Envelope
	if s.Envelope != nil {
		env = *s.Envelope
	} else {
		s.stamp(&env.Origin)
	}
	if s.recipient != nil {
		env.Recipients = []envelope.Recipient{*s.recipient}
	}
	return &env
}
