package agent

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/mailroot/mailroot/envelope"
)

// A job is the work that succeeds or fails as a whole: one call of Process, one
// SMTP command, or one message from its header to the end of its data.
type job struct {
	p          *Pipeline
	lineup     *lineup
	supervisor *supervisor
	stand      *stand // whose turn it is
	receiving  bool   // it is on the receive events

	families []*family // the given message, then those submitted
	copies   int
	failure  error            // defers the job, whatever the hook returns
	events   []envelope.Event // held back, since a deferral undoes what they tell of
	marked   atomic.Bool      // some message was under an obligation
}

// A family is one message and its forks.
type family struct {
	job      *job
	depth    int // how many submissions lead to it
	envelope *envelope.Envelope
	message  envelope.Message
	mails    []*Mail
	last     *Mail    // the last that the current agent meets on this event
	passed   []*stand // the hooks that have seen all of them
	states   states
	trace    *trace // nil if it is not traced
}

// supervise runs work on a worker. If it was abandoned, j belongs to that worker.
func (j *job) supervise(ctx context.Context, work func() error) (abandoned bool, err error) {
	v := &supervisor{p: j.p}
	j.supervisor = v
	err = v.run(ctx, work)
	return v.abandoned, err
}

// admit makes a family of a clone of env and msg. For a message that no agent
// made, each recipient stands for the one at its index.
func (j *job) admit(env *envelope.Envelope, msg *envelope.Message, depth int) *Mail {
	f := &family{job: j, depth: depth, envelope: env.Clone(), message: *msg}
	m := &Mail{Envelope: env.Clone(), Message: msg.Clone(), family: f}
	if obligation(env) != "" {
		j.marked.Store(true)
	}
	m.lines = make([]line, len(env.Recipients))
	indexes := make([]int, len(env.Recipients))
	for i := range env.Recipients {
		address := env.Recipients[i].Address
		m.Envelope.Recipients[i].Hop = ""
		m.lines[i] = line{address: address, Provenance: Provenance{How: Addressed, Given: address}}
		if indexes[i] = i; depth == 0 {
			m.lines[i].given = indexes[i : i+1 : i+1]
		}
	}
	m.mergeDuplicates()
	f.mails = append(f.mails, m)
	j.families = append(j.families, f)
	return m
}

// countCopy makes room for one more fork or submission.
func (j *job) countCopy() error {
	if j.copies++; exceeds(j.copies, j.p.config.MaxCopies) {
		return fmt.Errorf("the message led to more than %d forks and submissions: mend the agent, or raise MaxCopies", j.p.config.MaxCopies)
	}
	return nil
}

// fail defers the job once the current hook returns. It returns err, which may be nil.
func (j *job) fail(err error) error {
	if j.failure == nil {
		j.failure = err
	}
	return err
}

// turn gives one agent its turn on each fork. Forks that it makes go on with the
// next agent. Before each call, prepare may put a Session in place.
func (f *family) turn(ctx context.Context, s *stand, prepare func(*Mail)) error {
	j := f.job
	j.stand = s
	mails := slices.DeleteFunc(slices.Clone(f.mails), func(m *Mail) bool { return m.ended() || m.skips(s) })
	for _, m := range mails {
		if f.last = mails[len(mails)-1]; prepare != nil {
			prepare(m)
		}
		before := f.trace.before(m, s)
		err := j.supervisor.call(ctx, s, func(ctx context.Context) error {
			m.conclude(s.run(ctx, arguments{mail: m}))
			if m.LastFork() {
				f.reconcile()
			}
			return j.failure
		})
		if errors.Is(err, errAbandoned) {
			return deferral(s, err)
		}
		f.trace.after(m, s, before, err)
		if err != nil {
			return deferral(s, err)
		}
	}
	f.passed = append(f.passed, s)
	return nil
}

// reconcile checks every fork, since a hook can reach those that it was not called for.
func (f *family) reconcile() {
	if len(f.mails) > 1 {
		for _, m := range f.mails {
			_ = m.reconcile() // an error has failed the job
		}
	}
}

// note holds back an event until the job is over. If nobody listens, it does
// nothing, and fill is not called.
func (j *job) note(kind envelope.EventKind, stage envelope.Stage, env *envelope.Envelope, msg *envelope.Message, fill func(*envelope.Event)) {
	if j.p.config.OnEvent == nil {
		return
	}
	e := j.p.newEvent(kind, stage, env, msg)
	if stage == envelope.StageAgent && j.stand != nil {
		e.Agent, e.Hook = j.stand.agent.name, j.stand.hook.String()
	}
	fill(&e)
	j.events = append(j.events, e)
}

// noteDecision holds back the event for a decision of the current agent.
func (j *job) noteDecision(env *envelope.Envelope, msg *envelope.Message, action, reason string, reply *envelope.Status) {
	j.note(envelope.EventAgent, envelope.StageAgent, env, msg, func(e *envelope.Event) {
		e.Action, e.Reason = action, reason
		if reply != nil && action != actionQuarantine {
			e.Reply = reply.Reply()
		}
		if v := j.supervisor; v != nil {
			e.Duration = time.Since(v.since)
		}
	})
}

// flush emits the events. After a failure only the agents' decisions remain true.
func (j *job) flush(succeeded bool) {
	for _, e := range j.events {
		if succeeded || e.Kind == envelope.EventAgent {
			j.p.emit(e)
		}
	}
	j.events = nil
}

// emitDeferral emits the event for an agent's deferral, error or crash.
func (p *Pipeline) emitDeferral(d *Deferral, env *envelope.Envelope, msg *envelope.Message) {
	if p.config.OnEvent == nil || d.Agent == "" {
		return
	}
	e := p.newEvent(envelope.EventAgent, envelope.StageAgent, env, msg)
	e.Agent, e.Hook, e.Action = d.Agent, d.Hook.String(), actionError
	e.Reply, e.Reason = d.Status.Reply(), fmt.Sprint(d.Status.Err)
	if v, ok := errors.AsType[*verdict](d); ok && v.action == actionDisconnect {
		e.Action = actionDisconnect
	} else if ok {
		e.Action = actionDefer
	}
	p.emit(e)
}
