package rewrite

import (
	"context"
	"fmt"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/internal/origin"
	"github.com/mailroot/mailroot/envelope"
)

const (
	inboundName     = "rewrite-inbound"
	propertyInbound = "rewrite.inbound"
	stateDone       = "done"
)

// InboundConfig holds the settings of the inbound agent.
type InboundConfig struct {
	// Entries are read from External to Internal.
	Entries []Entry
	// Headers rewrites To and Cc as well. By default they stay as they are, which keeps
	// the sender's DKIM signature whole.
	Headers bool
	// Directories rewrites Pickup and Replay mail too. By default it is left alone.
	Directories bool
}

// NewInbound returns the agent "rewrite-inbound". It rewrites each recipient on
// OnRcptToCommand, leaving the old address in ORCPT, and the header on OnEndOfHeaders.
//
// It also rewrites the recipient of the gateway's own failure reports, so that one on
// mail that left under a public address reaches its author.
func NewInbound(config InboundConfig) (agent.Agent, error) {
	t, err := newTable(config.Entries, true)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", inboundName, err)
	}
	in := &inbound{t, config.Headers, config.Directories}
	return agent.New(inboundName, agent.Hooks{
		OnRcptToCommand:    in.onRecipient,
		OnEndOfHeaders:     in.onHeader,
		OnSubmittedMessage: in.onSubmitted,
	}), nil
}

type inbound struct {
	table                table
	headers, directories bool
}

func (in *inbound) onRecipient(_ context.Context, s *agent.Session, r *envelope.Recipient) (err error) {
	r.Address, err = in.table.apply(s, "the recipient", r.Address)
	return err
}

func (in *inbound) onHeader(_ context.Context, m *agent.Mail) error {
	if !in.headers {
		return nil
	}
	return in.table.applyToHeader(m, "To", "Cc")
}

func (in *inbound) onSubmitted(ctx context.Context, m *agent.Mail) error {
	covered := in.directories && origin.IsDirectory(m.Envelope) || m.Envelope.Origin.Channel == envelope.ChannelReport
	if !covered || m.Envelope.Properties[propertyInbound] == stateDone {
		return nil
	}
	m.Envelope.SetProperty(propertyInbound, stateDone)
	for _, address := range m.Envelope.Addresses() {
		if in.table.lookup(address) == address {
			continue
		}
		if _, err := envelope.ParseAddress(string(in.table.lookup(address))); err != nil {
			m.RemoveRecipients(agent.Reject(553, "5.1.3", tooLong), address)
		}
	}
	for i := range m.Envelope.Recipients {
		r := &m.Envelope.Recipients[i]
		var err error
		if r.Address, err = in.table.apply(m, "the recipient", r.Address); err != nil {
			return err
		}
	}
	return in.onHeader(ctx, m)
}
