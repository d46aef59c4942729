package agent

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
	"strings"

	"github.com/mailroot/mailroot/envelope"
)

// maxDepth bounds a chain of submissions, each made on seeing the one before.
const maxDepth = 8

// Mail is a message in an agent's hands. It is the same in OnEndOfHeaders,
// OnEndOfData and the categorizer, so one function can serve them all. Only a
// pipeline can make one, and it is not safe for concurrent use.
type Mail struct {
	// Envelope and Message are clones that the hook may change, or replace with values
	// that nothing else uses.
	//
	// In Envelope.Recipients, a new address that stands where another stood, or that
	// names it in ORCPT, counts as that one redirected. Any other counts as added, as
	// by [Mail.AddRecipients].
	Envelope *envelope.Envelope
	Message  *envelope.Message
	// Session is the connection, in OnEndOfHeaders and OnEndOfData. In the
	// categorizer it is nil, and Envelope.Origin tells what is known of the client.
	Session *Session

	family  *family
	lines   []line // for each recipient, as of the last reconcile
	view    *envelope.Message
	viewers []*stand // those that set a view
	done    []string // hooks that ran before the message was held
	ending  *ending
	holding *ending // a quarantine that waits for the end of the data
}

// An ending is why a Mail went no further.
type ending struct {
	fate   Fate // empty if it was discarded
	status *envelope.Status
	agent  string // empty if no agent decided it
	reason string
	passed int // the length of family.passed at the time
}

func (m *Mail) ended() bool { return m.ending != nil || len(m.lines) == 0 }

func (m *Mail) end(e ending) {
	e.passed = len(m.family.passed)
	m.ending = &e
}

func (m *Mail) skips(s *stand) bool {
	return s.agent.antiSpam && m.Envelope.Properties[propertyBypass] != "" ||
		len(m.done) > 0 && slices.Contains(m.done, s.key())
}

// conclude applies what a hook returned to m.
func (m *Mail) conclude(err error) {
	j := m.family.job
	v, isVerdict := errors.AsType[*verdict](err)
	if err != nil && (!isVerdict || v.defers()) {
		_ = j.fail(err)
		return
	}
	if m.reconcile() != nil || err == nil {
		return
	}
	if m.Released(v.reason) && v.action != actionDiscard {
		m.Record(actionRelease, err.Error())
		return
	}
	if v.action == actionDisconnect && m.Session != nil {
		m.Session.closing = v
	}
	if len(m.lines) > 0 {
		j.noteDecision(m.Envelope, m.Message, v.action, err.Error(), v.status)
		m.obey(v)
	}
}

// obey carries out a verdict of the current agent that does not defer.
func (m *Mail) obey(v *verdict) {
	j := m.family.job
	e := ending{fate: FateFail, status: v.status, agent: j.stand.agent.name, reason: v.reason}
	switch v.action {
	case actionDiscard:
		e.fate = ""
		j.note(envelope.EventDrop, envelope.StageAgent, m.Envelope, m.Message, func(e *envelope.Event) { e.Reason = v.reason })
	case actionQuarantine:
		e.fate = FateQuarantine
		if !j.stand.hook.inCategorizer() {
			// A released message cannot meet the later receive agents, so it meets them now.
			if m.holding == nil {
				m.holding = new(e)
			}
			return
		}
	}
	m.end(e)
}

// Fork moves the recipients for which match is true to a copy of the message, and
// calls edit, which may be nil, on that copy. What edit returns is the copy's verdict,
// as if a hook had returned it. Both messages go on with the next agent.
//
// If no recipient matches, nothing happens. If all do, m is left with none, and ends.
func (m *Mail) Fork(match func(envelope.Recipient) bool, edit func(fork *Mail) error) {
	j := m.family.job
	if m.reconcile() != nil {
		return
	}
	fork := m.split(func(i int) bool { return match(m.Envelope.Recipients[i]) })
	if fork == nil || j.fail(j.countCopy()) != nil {
		return
	}
	if len(m.lines) > 0 {
		j.note(envelope.EventFork, envelope.StageAgent, fork.Envelope, fork.Message, func(*envelope.Event) {})
	}
	if edit != nil {
		fork.conclude(edit(fork))
	}
}

// split moves the recipients at the chosen indexes to a new fork, or returns nil if
// there are none.
func (m *Mail) split(chosen func(i int) bool) *Mail {
	first := 0
	for first < len(m.lines) && !chosen(first) {
		first++
	}
	if first == len(m.lines) {
		return nil
	}
	// The old slice stays as it is, since the hook may be ranging over it.
	stay := roster{make([]envelope.Recipient, 0, len(m.lines)-1), make([]line, 0, len(m.lines)-1)}
	var leave roster
	for i, r := range m.Envelope.Recipients {
		if i == first || i > first && chosen(i) {
			leave.add(r, m.lines[i])
		} else {
			stay.add(r, m.lines[i])
		}
	}
	m.setRoster(stay)
	return m.branch(leave)
}

// branch returns a new fork of m with the given recipients.
func (m *Mail) branch(r roster) *Mail {
	fork := *m
	fork.Envelope, fork.lines = m.Envelope.WithRecipients(r.recipients...), r.lines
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
			e := cmp.Or(fork.ending, fork.holding)
			held := e != nil && (e.fate == FateQuarantine || e.fate == FateUnreachable)
			if len(fork.lines) > 0 && (e == nil || held) && !yield(fork, held) {
				return
			}
		}
	}
}

// Submit sends a clone of a new message, which meets all four categorizer events.
// It stands or falls with m: a deferral forgets it, and any other verdict lets it go.
//
// It gets a new ID, and an Origin with [envelope.ChannelAgent] and the agent's name
// as Source, by which an agent can know its own mail. It takes on m's obligations. If
// it has m's sender, it asks for no reports. Submit fails for an invalid address, and
// for a chain of more than 8 submissions.
func (m *Mail) Submit(env *envelope.Envelope, msg *envelope.Message) error {
	j := m.family.job
	if env == nil || msg == nil || len(env.Recipients) == 0 {
		return errors.New("submit: an envelope with a recipient, and a message, are needed")
	}
	if err := errors.Join(checkSender(env.Sender), checkAddresses(env.Addresses()...)); err != nil {
		return fmt.Errorf("submit: %w", err)
	}
	if m.family.depth >= maxDepth {
		return fmt.Errorf("submit: more than %d messages in a row were each submitted on seeing the last: skip mail whose Origin.Channel is %q",
			maxDepth, envelope.ChannelAgent)
	}
	if err := j.fail(j.countCopy()); err != nil {
		return err
	}
	env = env.Clone()
	env.ID, env.InvalidRecipients = j.p.config.NewID(), nil
	env.Origin = envelope.Origin{Channel: envelope.ChannelAgent, Source: j.stand.agent.name}
	maps.DeleteFunc(env.Properties, func(key, _ string) bool {
		return strings.HasPrefix(key, propertyPrefix) && !strings.HasPrefix(key, propertyRequire)
	})
	inheritObligations(env, m.Envelope)
	if sameAddress(env.Sender, m.Envelope.Sender) || sameAddress(env.Sender, m.family.envelope.Sender) {
		for i := range env.Recipients {
			if env.Sender != "" {
				env.Recipients[i].Notify = envelope.NotifyNever
			}
		}
	}
	j.admit(env, msg, m.family.depth+1)
	j.note(envelope.EventReceive, envelope.StageAgent, env, msg, func(e *envelope.Event) { e.Reference = m.Envelope.ID })
	return nil
}

func sameAddress(a, b envelope.Address) bool { return strings.EqualFold(string(a), string(b)) }

// Original returns clones of the envelope and message as they were before any agent
// of the categorizer, or in a receive event, before OnEndOfHeaders.
func (m *Mail) Original() (*envelope.Envelope, *envelope.Message) {
	return m.family.envelope.Clone(), m.family.message.Clone()
}

// SetView gives later agents a readable stand-in for a message that is encrypted.
// Nil removes it. The pipeline never stores, traces or sends a view, so one that is
// set in a receive event does not reach the categorizer.
func (m *Mail) SetView(view *envelope.Message) {
	if m.view = nil; view != nil {
		m.view, m.viewers = view.Clone(), append(m.viewers, m.family.job.stand)
	}
}

// View returns a clone of what [Mail.SetView] was given, or nil.
func (m *Mail) View() *envelope.Message {
	if m.view == nil {
		return nil
	}
	return m.view.Clone()
}

// BypassAntiSpam spares this message from the agents that set [Hooks.AntiSpam], from
// here to its delivery.
func (m *Mail) BypassAntiSpam() {
	m.Envelope.SetProperty(propertyBypass, m.family.job.stand.agent.name)
}

// Record emits an [envelope.EventAgent] for a decision that is no verdict, such as a
// stamp, or a rule that matched in test mode. Verdicts are recorded by themselves.
func (m *Mail) Record(action, reason string) {
	m.family.job.noteDecision(m.Envelope, m.Message, action, reason, nil)
}

// Organization returns the accepted domains and the directory.
func (m *Mail) Organization() *Organization { return &m.family.job.p.organization }
