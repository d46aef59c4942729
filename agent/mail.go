package agent

import (
	"errors"
	"fmt"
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
	holds   []ending                 // verdicts that will each hold it, once the receive agents have seen it
	places  map[envelope.Address]int // where each recipient last stood; may be out of date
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
	}
	if j.receiving && m.wouldBeHeld(e) {
		// A released message cannot meet the later receive agents, so it meets them now.
		m.holds = append(slices.Clip(m.holds), e)
		return
	}
	m.end(e)
}

// wouldBeHeld reports whether e leads to quarantine once the message is accepted.
func (m *Mail) wouldBeHeld(e ending) bool {
	forgeable := m.Envelope.Origin.Anonymous() && !m.family.job.p.config.ReportAnonymous
	return e.fate == FateQuarantine || e.fate == FateFail && e.agent != "" && forgeable
}

// failure returns why m has failed, or will if the whole message is refused, or nil.
func (m *Mail) failure() *ending {
	if m.ending != nil && m.ending.fate == FateFail {
		return m.ending
	}
	if i := slices.IndexFunc(m.holds, func(e ending) bool { return e.fate == FateFail }); i >= 0 && m.ending == nil {
		return &m.holds[i]
	}
	return nil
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
