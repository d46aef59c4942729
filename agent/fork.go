package agent

import (
	"iter"
	"slices"

	"github.com/mailroot/mailroot/envelope"
)

// Fork moves the recipients for which match is true to a copy of the message, and
// calls edit, which may be nil, on that copy. What edit returns is the copy's verdict,
// as if a hook had returned it. Both messages go on with the next agent.
//
// If no recipient matches, nothing happens. If all do, m is left with none, and ends.
// Each call looks at every recipient, so to make many forks, use [Mail.ForkBy].
func (m *Mail) Fork(match func(envelope.Recipient) bool, edit func(fork *Mail) error) {
	if m.reconcile() != nil {
		return
	}
	if fork := m.split(func(i int) bool { return match(m.Envelope.Recipients[i]) }); fork != nil {
		m.launch(fork, edit)
	}
}

// ForkBy is like [Mail.Fork], but makes one copy for each key that the recipients
// have, in a single pass. Those whose key is empty stay.
func (m *Mail) ForkBy(key func(envelope.Recipient) string, edit func(fork *Mail) error) {
	if m.reconcile() != nil {
		return
	}
	for _, fork := range m.partition(func(i int) string { return key(m.Envelope.Recipients[i]) }) {
		m.launch(fork, edit)
	}
}

func (m *Mail) launch(fork *Mail, edit func(*Mail) error) {
	j := m.family.job
	if j.fail(j.countCopy()) != nil {
		return
	}
	if len(m.lines) > 0 || fork != m.family.mails[len(m.family.mails)-1] { // else it only took m's place
		j.note(envelope.EventFork, envelope.StageAgent, fork.Envelope, fork.Message, func(*envelope.Event) {})
	}
	if edit != nil {
		fork.conclude(edit(fork))
	}
}

// split moves the recipients at the chosen indexes to a new fork, or returns nil if
// there are none.
func (m *Mail) split(chosen func(i int) bool) *Mail {
	var leave roster
	var indexes []int
	for i := range m.lines {
		if chosen(i) {
			leave.add(m.Envelope.Recipients[i], m.lines[i])
			indexes = append(indexes, i)
		}
	}
	if len(indexes) == 0 {
		return nil
	}
	m.setRoster(roster{without(m.Envelope.Recipients, indexes), without(m.lines, indexes)})
	return m.branch(leave)
}

// without leaves list as it is, since a hook may be ranging over it. Such a hook mostly
// takes recipients from the front, which needs no copy.
func without[T any](list []T, indexes []int) []T {
	if n := len(indexes); indexes[n-1] == n-1 {
		return list[n:]
	}
	rest, from := make([]T, 0, len(list)-len(indexes)), 0
	for _, i := range indexes {
		rest, from = append(rest, list[from:i]...), i+1
	}
	return append(rest, list[from:]...)
}

// partition moves the recipients that have a key to a new fork for each key.
func (m *Mail) partition(key func(i int) string) (forks []*Mail) {
	rosters, places := []roster{{}}, map[string]int{"": 0}
	for i := range m.lines {
		k := key(i)
		if _, known := places[k]; !known {
			places[k], rosters = len(rosters), append(rosters, roster{})
		}
		rosters[places[k]].add(m.Envelope.Recipients[i], m.lines[i])
	}
	m.setRoster(rosters[0])
	for _, r := range rosters[1:] {
		forks = append(forks, m.branch(r))
	}
	return forks
}

// branch returns a new fork of m with the given recipients.
func (m *Mail) branch(r roster) *Mail {
	fork := *m
	fork.Envelope, fork.lines, fork.places = m.Envelope.WithRecipients(r.recipients...), r.lines, nil
	fork.Message, fork.viewers = m.Message.Clone(), slices.Clip(m.viewers)
	m.family.mails = append(m.family.mails, &fork)
	return &fork
}

// LastFork reports whether this is the agent's last call, on this event, for this
// message and its forks. Every fork meets one agent before any meets the next, so an
// agent can gather from each in its [State], and act once.
func (m *Mail) LastFork() bool { return m == m.family.last }

// Forks yields the forks of this message, m among them, that may still be delivered,
// each with whether it is held: quarantined, or without a route. A hook may read and
// change them as it does m, but its verdict is for m alone.
func (m *Mail) Forks() iter.Seq2[*Mail, bool] {
	return func(yield func(*Mail, bool) bool) {
		for _, fork := range m.family.mails {
			held := len(fork.holds) > 0
			if e := fork.ending; e != nil {
				held = e.fate == FateQuarantine || e.fate == FateUnreachable
			}
			if len(fork.lines) > 0 && (fork.ending == nil || held) && !yield(fork, held) {
				return
			}
		}
	}
}
