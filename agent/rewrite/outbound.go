package rewrite

import (
	"context"
	"fmt"
	"slices"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/internal/origin"
	"github.com/mailroot/mailroot/envelope"
)

const (
	outboundName     = "rewrite-outbound"
	propertyOutbound = "rewrite.outbound"
	statePending     = "pending"
)

// OutboundConfig holds the settings of the outbound agent.
type OutboundConfig struct {
	// Entries are read from Internal to External.
	Entries []Entry
	// Directories rewrites Pickup and Replay mail too. By default it is left alone.
	Directories bool
}

// NewOutbound returns the agent "rewrite-outbound". For recipients outside the
// organization it rewrites the envelope sender and the originator, To and Cc fields of
// mail from SMTP clients that logged in or may relay.
//
// It takes a message on at OnRcptToCommand, and rewrites it on OnEndOfHeaders if every
// recipient is outside. Any other is forked and rewritten on OnCategorizedMessage, when
// groups and forwarding have shown who is outside; so is Pickup and Replay mail.
func NewOutbound(config OutboundConfig) (agent.Agent, error) {
	t, err := newTable(config.Entries, false)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", outboundName, err)
	}
	out := &outbound{t}
	hooks := agent.Hooks{OnRcptToCommand: out.onRecipient, OnEndOfHeaders: out.onHeader, OnCategorizedMessage: out.onCategorized}
	if config.Directories {
		hooks.OnSubmittedMessage = out.onSubmitted
	}
	return agent.New(outboundName, hooks), nil
}

type outbound struct{ table table }

func (*outbound) onRecipient(_ context.Context, s *agent.Session, _ *envelope.Recipient) error {
	if !s.Anonymous() {
		s.Envelope.SetProperty(propertyOutbound, statePending)
	}
	return nil
}

func (*outbound) onSubmitted(_ context.Context, m *agent.Mail) error {
	if origin.IsDirectory(m.Envelope) && m.Envelope.Properties[propertyOutbound] == "" {
		m.Envelope.SetProperty(propertyOutbound, statePending)
	}
	return nil
}

// onHeader does not fork, since the forks would be queued as separate messages.
func (out *outbound) onHeader(_ context.Context, m *agent.Mail) error {
	if !pending(m) || slices.ContainsFunc(m.Envelope.Addresses(), m.Organization().IsInternal) {
		return nil
	}
	return out.rewrite(m)
}

func (out *outbound) onCategorized(_ context.Context, m *agent.Mail) error {
	if pending(m) && out.concerns(m) {
		m.Fork(func(r envelope.Recipient) bool { return !m.Organization().IsInternal(r.Address) }, out.rewrite)
	}
	return nil
}

func pending(m *agent.Mail) bool { return m.Envelope.Properties[propertyOutbound] == statePending }

func outboundFields() []string {
	return []string{"From", "Sender", "Reply-To", "To", "Cc", "Resent-From", "Resent-Sender", "Return-Receipt-To", "Disposition-Notification-To"}
}

// concerns reports whether any address of the message has an entry.
func (out *outbound) concerns(m *agent.Mail) bool {
	addresses := []envelope.Address{m.Envelope.Sender, envelope.Address(m.Envelope.Auth)}
	for _, name := range outboundFields() {
		addresses = append(addresses, m.Message.Header.Addresses(name)...)
	}
	return slices.ContainsFunc(addresses, func(a envelope.Address) bool { return out.table.lookup(a) != a })
}

func (out *outbound) rewrite(m *agent.Mail) error {
	env, from := m.Envelope, m.Message.Header.Get("From")
	sender, err := out.table.apply(m, "the sender", env.Sender)
	if err != nil {
		return err
	}
	auth, err := out.table.apply(m, "the AUTH parameter", envelope.Address(env.Auth))
	if err != nil {
		return err
	}
	if err := out.table.applyToHeader(m, outboundFields()...); err != nil {
		return err
	}
	if sender != env.Sender {
		env.SetProperty(origin.PropertySender, string(env.Sender))
	}
	if m.Message.Header.Get("From") != from {
		env.SetProperty(origin.PropertyFrom, from)
	}
	env.Sender, env.Auth = sender, string(auth)
	env.SetProperty(propertyOutbound, stateDone)
	return nil
}
