package queue

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/store"
)

// ErrInvalidRequest is wrapped by the error for a filter, page or hop name that
// a verb cannot use.
var ErrInvalidRequest = errors.New("invalid request")

// NullSender in a [Filter] matches the null sender, and so reports.
const NullSender envelope.Address = "<>"

// A Filter chooses entries. An entry must meet every condition that is set, and
// letter case matters only in IDs and Hop. A verb acts on the whole of an entry,
// even when only one of its recipients matched.
type Filter struct {
	// IDs holds values of Entry.ID or Envelope.ID.
	IDs    []string
	States []State
	Hop    string
	// Sender is an address or [NullSender].
	Sender    envelope.Address
	Recipient envelope.Address
	// SenderDomain and RecipientDomain match a domain exactly.
	SenderDomain, RecipientDomain string
	// OlderThan and NewerThan compare with the time since the message was queued.
	OlderThan, NewerThan time.Duration
	// Error is part of a recipient's last failure, or of why the entry is held.
	Error string
	// Account is the login of the SMTP client that sent it.
	Account string
	// Text is part of an ID, the Message-Id, the subject or any address.
	Text string

	// All lets Remove, Bounce, Redirect, Resubmit and Release run with no condition.
	// Without it they refuse, so that an empty variable cannot empty the queue.
	All bool
	// DryRun makes a verb count the entries that it would act on, and do nothing.
	DryRun bool
}

// looksInside reports whether the filter needs more than an entry's lane.
func (f Filter) looksInside() bool {
	return len(f.IDs) > 0 || f.OlderThan != 0 || f.NewerThan != 0 ||
		string(f.Sender+f.Recipient)+f.SenderDomain+f.RecipientDomain+f.Error+f.Account+f.Text != ""
}

func (f Filter) checkExplicit() error {
	if f.All || f.looksInside() || len(f.States) > 0 || f.Hop != "" {
		return nil
	}
	return fmt.Errorf("%w: this verb needs a condition; to act on every entry, set \"all\"", ErrInvalidRequest)
}

// A matcher is a filter made ready for many entries.
type matcher struct {
	Filter
	ids map[string]bool
	now time.Time
}

func (f Filter) matcher() (*matcher, error) {
	for _, state := range f.States {
		if !slices.Contains(States(), state) {
			return nil, fmt.Errorf("%w: the state %.40q is not one of %v", ErrInvalidRequest, state, States())
		}
	}
	if f.OlderThan < 0 || f.NewerThan < 0 {
		return nil, fmt.Errorf("%w: an age cannot be negative", ErrInvalidRequest)
	}
	m := &matcher{Filter: f, ids: map[string]bool{}, now: time.Now()}
	m.Error, m.Text = strings.ToLower(f.Error), strings.ToLower(f.Text)
	for _, id := range f.IDs {
		m.ids[id] = true
	}
	return m, nil
}

// query leaves to the store what it can decide.
func (m *matcher) query() *store.Query {
	query := &store.Query{Hop: m.Hop}
	if len(m.States) == 1 {
		if query.State = string(m.States[0]); m.States[0] == StateRetry {
			query.State = string(StateReady)
		}
	}
	return query
}

func (m *matcher) matchesLane(state State, hop string) bool {
	return (len(m.States) == 0 || slices.Contains(m.States, state)) && (m.Hop == "" || m.Hop == hop)
}

func (m *matcher) matches(it *item) bool {
	age := m.now.Sub(it.Queued)
	return m.matchesLane(it.stateAt(time.Now()), it.Lane.Hop) &&
		(len(m.ids) == 0 || m.ids[it.ID.String()] || it.env.ID != "" && m.ids[it.env.ID]) &&
		(m.OlderThan == 0 || age > m.OlderThan) && (m.NewerThan == 0 || age < m.NewerThan) &&
		unsetOrEqual(m.Account, it.env.Origin.Account) &&
		m.matchesSender(it) && m.matchesRecipient(it) && m.matchesError(it) && m.matchesText(it)
}

func unsetOrEqual[T ~string](want, got T) bool {
	return want == "" || strings.EqualFold(string(want), string(got))
}

func containsFold(text, lowerPart string) bool {
	return strings.Contains(strings.ToLower(text), lowerPart)
}

func (m *matcher) matchesSender(it *item) bool {
	sender := it.env.Sender
	if sender == "" && !it.undecodable {
		sender = NullSender
	}
	return unsetOrEqual(m.Sender, sender) && unsetOrEqual(m.SenderDomain, sender.Domain())
}

func (m *matcher) matchesRecipient(it *item) bool {
	return m.Recipient == "" && m.RecipientDomain == "" || slices.ContainsFunc(it.env.Recipients, func(r envelope.Recipient) bool {
		return unsetOrEqual(m.Recipient, r.Address) && unsetOrEqual(m.RecipientDomain, r.Address.Domain())
	})
}

func (m *matcher) matchesError(it *item) bool {
	return m.Error == "" || containsFold(it.reason, m.Error) ||
		slices.ContainsFunc(it.last, func(s *envelope.Status) bool { return containsFold(s.Error(), m.Error) })
}

func (m *matcher) matchesText(it *item) bool {
	has := func(text string) bool { return containsFold(text, m.Text) }
	return m.Text == "" || has(it.subject) || has(it.messageID) || has(string(it.env.Sender)) || has(it.env.ID) || has(it.ID.String()) ||
		slices.ContainsFunc(it.env.Recipients, func(r envelope.Recipient) bool { return has(string(r.Address)) })
}
