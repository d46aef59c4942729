package journal

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
)

// These properties outlive a process in queues and exports, so their form is fixed.
const (
	propertyReport   = "journal.report"
	propertySender   = "journal.sender"
	propertyRecorded = "journal.recorded"
)

// Config holds the settings of the agent. The zero value journals nothing.
type Config struct {
	// Rules say what is journaled, and where. A message that matches several gets one
	// report, sent to each of their mailboxes.
	Rules []Rule
	// From is the author of reports. The default is postmaster at the domain of the
	// first rule's mailbox.
	From envelope.Address
	// FailuresTo is the envelope sender of reports, and so gets back those that a
	// mailbox refuses for good. By default they have the null sender, and a queue keeps
	// them as badmail.
	FailuresTo envelope.Address
	// Now is the clock for a report's Date. The default is time.Now.
	Now func() time.Time
	// NewID makes the left half of a report's Message-ID. The default is a random GUID.
	NewID func() string
}

// New returns the agent "journal". It is pinned first on OnSubmittedMessage, where it
// notes the sender, and after encryption on OnRoutedMessage, where it makes the report.
func New(config Config) (agent.Agent, error) {
	j := &journal{config}
	j.Rules = slices.Clone(config.Rules)
	for i, rule := range j.Rules {
		if err := rule.check(); err != nil {
			return nil, fmt.Errorf("journal: rule %d (%q): %w", i+1, rule.Name, err)
		}
	}
	if err := checkOptional("From", j.From); err != nil {
		return nil, fmt.Errorf("journal: %w", err)
	}
	if err := checkOptional("FailuresTo", j.FailuresTo); err != nil {
		return nil, fmt.Errorf("journal: %w", err)
	}
	if j.From == "" && len(j.Rules) > 0 {
		j.From = envelope.Address("postmaster@" + j.Rules[0].Mailbox.Domain())
	}
	if j.Now == nil {
		j.Now = time.Now
	}
	if j.NewID == nil {
		j.NewID = uuid.NewString
	}
	return agent.New("journal", agent.Hooks{
		OnSubmittedMessage: j.onSubmitted,
		OnRoutedMessage:    j.onRouted,
		Pins:               map[agent.Hook]agent.Pin{agent.OnSubmittedMessage: agent.PinFirst, agent.OnRoutedMessage: agent.PinLast + 2},
	}), nil
}

type journal struct{ Config }

// exempt is true for a report, and for the failure report on one, which would
// otherwise fail in its turn, without end.
func (j *journal) exempt(m *agent.Mail) bool {
	if len(j.Rules) == 0 || m.Envelope.Properties[propertyReport] == "true" {
		return true
	}
	if m.Envelope.Origin.Channel != envelope.ChannelReport || j.FailuresTo == "" {
		return false
	}
	_, msg := m.Original() // unlike the envelope, its To survives a hold and a rewriting
	return contains(msg.Header.Addresses("To"), j.FailuresTo)
}

// onSubmitted notes the sender, which agents and groups with an owner may change before
// the report is made, perhaps in another pass.
func (j *journal) onSubmitted(_ context.Context, m *agent.Mail) error {
	if _, noted := m.Envelope.Properties[propertySender]; !noted && !j.exempt(m) {
		m.Envelope.SetProperty(propertySender, string(senderOf(m.Envelope)))
	}
	return nil
}

func (j *journal) onRouted(ctx context.Context, m *agent.Mail) error {
	if !m.LastFork() || j.exempt(m) {
		return nil
	}
	rec := gather(m)
	names, mailboxes, err := j.match(ctx, m.Organization(), rec)
	if err != nil || len(mailboxes) == 0 {
		return err
	}
	if rec.unprotected {
		return agent.Defer(0, "the message is marked for protection and is still in clear, so it cannot be journaled: enable the encryption agent")
	}
	env, msg, err := j.compose(rec, mailboxes)
	if err != nil {
		return fmt.Errorf("make the journal report: %w", err)
	}
	// Submit would ask for no failure reports, and a refused report would vanish.
	if contains([]envelope.Address{m.Envelope.Sender, rec.envelope.Sender}, env.Sender) {
		env.Sender = ""
	}
	if err := m.Submit(env, msg); err != nil {
		return err
	}
	rec.mark()
	m.Record("journal", "matched "+strings.Join(names, ", "))
	return nil
}

// match returns the names and mailboxes of the rules that cover the record.
func (j *journal) match(ctx context.Context, org *agent.Organization, rec *record) (names []string, mailboxes []envelope.Address, err error) {
	for i, rule := range j.Rules {
		name := fmt.Sprintf("rule %d", i+1)
		if rule.Name != "" {
			name = fmt.Sprintf("rule %q", rule.Name)
		}
		covered, err := rule.covers(ctx, org, rec)
		if err != nil {
			return nil, nil, fmt.Errorf("%s: %w", name, err)
		}
		if !covered {
			continue
		}
		if names = append(names, name); !contains(mailboxes, rule.Mailbox) {
			mailboxes = append(mailboxes, rule.Mailbox)
		}
	}
	return names, mailboxes, nil
}

func contains(list []envelope.Address, address envelope.Address) bool {
	return slices.ContainsFunc(list, func(a envelope.Address) bool { return strings.EqualFold(string(a), string(address)) })
}
