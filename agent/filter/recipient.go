package filter

import (
	"cmp"
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/internal/addresses"
	"github.com/mailroot/mailroot/envelope"
)

const recipientName = "recipient-filter"

// RecipientConfig holds the settings of a [Recipient].
type RecipientConfig struct {
	// Blocked get no mail, whether they exist or not. They are written as in
	// [SenderConfig.Blocked]. An alias is an address of its own, and needs its own entry.
	Blocked []string
	// Lookup also refuses addresses in an authoritative domain that the pipeline's
	// directory lacks. While the directory is down, their mail is deferred.
	Lookup bool
	// Tarpit holds up each refusal over SMTP, which slows down a client that guesses
	// addresses. The default is 5 s; negative means no wait. Keep it below the
	// pipeline's Timeout.
	Tarpit time.Duration
	// Authenticated also filters clients that have logged in or may relay.
	Authenticated bool
	// Directories also filters Pickup and Replay mail.
	Directories bool
}

// Recipient is the agent "recipient-filter". It refuses blocked and unknown recipients
// alike with "550 5.1.1 User unknown", and the others get their mail.
type Recipient struct {
	config  RecipientConfig
	blocked atomic.Pointer[addresses.List]
}

// NewRecipient checks the settings and returns the agent.
func NewRecipient(config RecipientConfig) (*Recipient, error) {
	config.Tarpit = max(cmp.Or(config.Tarpit, 5*time.Second), 0)
	f := &Recipient{config: config}
	if err := f.SetBlocked(config.Blocked); err != nil {
		return nil, err
	}
	return f, nil
}

// SetBlocked replaces [RecipientConfig.Blocked] while mail flows. If an entry is bad,
// the old list stays.
func (f *Recipient) SetBlocked(entries []string) error {
	return named(recipientName, storeBlocked(&f.blocked, entries))
}

// Name implements [agent.Agent].
func (f *Recipient) Name() string { return recipientName }

// Hooks implements [agent.Agent].
func (f *Recipient) Hooks() agent.Hooks {
	return agent.Hooks{OnRcptToCommand: f.onRcpt, OnSubmittedMessage: inDirectories(f.config.Directories, f.onSubmitted), AntiSpam: true}
}

func (f *Recipient) onRcpt(ctx context.Context, s *agent.Session, recipient *envelope.Recipient) error {
	if spared(s, f.config.Authenticated) {
		return nil
	}
	reason, err := f.check(ctx, s.Organization(), recipient.Address)
	if reason == "" {
		return err
	}
	_ = s.Tarpit(ctx, f.config.Tarpit) // the answer is the same if the wait is cut short
	return userUnknown(reason)
}

func (f *Recipient) onSubmitted(ctx context.Context, m *agent.Mail) error {
	var reasons []string
	refused := map[string][]envelope.Address{}
	for _, address := range m.Envelope.Addresses() {
		reason, err := f.check(ctx, m.Organization(), address)
		if err != nil {
			return err
		}
		if reason == "" {
			continue
		}
		if refused[reason] == nil {
			reasons = append(reasons, reason)
		}
		refused[reason] = append(refused[reason], address)
	}
	for _, reason := range reasons { // each call is a fork, of which a message has only so many
		m.RemoveRecipients(userUnknown(reason), refused[reason]...)
	}
	return nil
}

// check returns why the recipient is refused, or "".
func (f *Recipient) check(ctx context.Context, organization *agent.Organization, address envelope.Address) (reason string, err error) {
	if entry, ok := f.blocked.Load().Match(address); ok {
		return fmt.Sprintf("the recipient is blocked by %q", entry), nil
	}
	if !f.config.Lookup {
		return "", nil
	}
	unknown, err := organization.IsUnknown(ctx, address)
	if err != nil {
		return "", fmt.Errorf("look up <%s>: %w", address, err)
	}
	if unknown {
		return "the recipient is not in the directory", nil
	}
	return "", nil
}

func userUnknown(reason string) error {
	return because(reason, agent.Reject(550, "5.1.1", "User unknown"))
}
