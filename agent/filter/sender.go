package filter

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/internal/addresses"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/replay"
)

const (
	senderName         = "sender-filter"
	fieldBlockedSender = "X-Blocked-Sender"
	// propertyKept marks a kept copy. It lies in files, so its form is fixed.
	propertyKept = senderName + ".kept"
)

// SenderConfig holds the settings of a [Sender].
type SenderConfig struct {
	// Blocked are the unwanted senders, in any letter case: "user@example.com",
	// "example.com" for that domain, or "*.example.com" for it and all below it.
	Blocked []string
	// BlockBlank also blocks the null sender, and with it every delivery report.
	BlockBlank bool
	// Action is ActionReject (the default), which answers 554 5.1.0 and closes the
	// connection; ActionStamp, which adds the field X-Blocked-Sender; or ActionKeep.
	Action Action
	// Dir is where ActionKeep saves messages. A file that is moved from there to a
	// Replay directory passes this filter.
	Dir string
	// Quota limits the total size of the files in Dir. At the limit, blocked mail is
	// deferred. The default is 100 MiB; negative means no limit.
	Quota int64
	// Authenticated also filters clients that have logged in or may relay.
	Authenticated bool
	// Directories also filters Pickup and Replay mail.
	Directories bool
}

// Sender is the agent "sender-filter", which blocks mail by its envelope sender and by
// the addresses in From and Sender.
type Sender struct {
	config  SenderConfig
	blocked atomic.Pointer[addresses.List]
	kept    replay.DropDirectory
}

// NewSender checks the settings and returns the agent.
func NewSender(config SenderConfig) (*Sender, error) {
	var err error
	config.Action, err = chooseAction("Action", config.Action, ActionReject, ActionStamp, ActionKeep)
	if config.Action == ActionKeep && config.Dir == "" {
		err = errors.New(`the action "keep" needs Dir, the directory for the copies`)
	}
	f := &Sender{config: config, kept: replay.DropDirectory{Dir: config.Dir, Quota: limit(config.Quota, 100<<20, 0)}}
	if err := errors.Join(named(senderName, err), f.SetBlocked(config.Blocked)); err != nil {
		return nil, err
	}
	return f, nil
}

// SetBlocked replaces [SenderConfig.Blocked] while mail flows. If an entry is bad, the
// old list stays.
func (f *Sender) SetBlocked(entries []string) error {
	return named(senderName, storeBlocked(&f.blocked, entries))
}

func storeBlocked(place *atomic.Pointer[addresses.List], entries []string) error {
	list, err := addresses.NewList("Blocked", entries)
	if err == nil {
		place.Store(&list)
	}
	return err
}

// Name implements [agent.Agent].
func (f *Sender) Name() string { return senderName }

// Hooks implements [agent.Agent].
func (f *Sender) Hooks() agent.Hooks {
	hooks := agent.Hooks{OnSubmittedMessage: inDirectories(f.config.Directories, f.onMessage), AntiSpam: true}
	if f.config.Action == ActionKeep {
		hooks.OnEndOfData = f.onMessage // a copy needs the body
	} else {
		hooks.OnMailCommand, hooks.OnEndOfHeaders = f.onMail, f.onMessage
	}
	return hooks
}

func (f *Sender) onMail(_ context.Context, s *agent.Session) error {
	if f.config.Action != ActionReject || spared(s, f.config.Authenticated) {
		return nil
	}
	if address, reason := f.check(s.Envelope.Sender, &envelope.Header{}); address != "" {
		return denySender(reason)
	}
	return nil
}

func (f *Sender) onMessage(ctx context.Context, m *agent.Mail) error {
	if spared(m.Session, f.config.Authenticated) || m.Envelope.Properties[propertyKept] != "" {
		return nil
	}
	address, reason := f.check(m.Envelope.Sender, &m.Message.Header)
	switch {
	case address == "":
		return nil
	case f.config.Action == ActionStamp:
		m.Record(string(ActionStamp), reason)
		return m.Message.Header.SetText(fieldBlockedSender, address)
	case f.config.Action == ActionKeep:
		return f.keep(ctx, m, reason)
	}
	return denySender(reason)
}

// check returns the first address that is blocked, in angle brackets, or "".
func (f *Sender) check(sender envelope.Address, header *envelope.Header) (address, reason string) {
	if sender == "" && f.config.BlockBlank {
		return "<>", "the sender is blank"
	}
	list := *f.blocked.Load()
	for _, group := range [][]envelope.Address{{sender}, header.Addresses("From"), header.Addresses("Sender")} {
		for _, a := range group {
			if entry, ok := list.Match(a); ok {
				return "<" + string(a) + ">", fmt.Sprintf("the sender <%s> is blocked by %q", a, entry)
			}
		}
	}
	return "", ""
}

func denySender(reason string) error {
	return because(reason, agent.Disconnect(554, "5.1.0", "Sender Denied"))
}

func (f *Sender) keep(ctx context.Context, m *agent.Mail, reason string) error {
	env := m.Envelope.Clone()
	env.SetProperty(propertyKept, "true")
	saved := f.config.Dir
	ctx = envelope.WithDeliveryTrace(ctx, func(d envelope.Delivery) { saved += ". " + d.Reply })
	if err := f.kept.Send(ctx, env, m.Message); err != nil {
		// Not wrapped: ErrUnavailable would hold up the mail of every other sender too.
		return agent.Defer(0, fmt.Sprintf("%s, and no copy could be kept: %v", reason, err))
	}
	m.Record(string(ActionKeep), reason+", and a copy is in "+saved)
	return agent.Discard(reason)
}
