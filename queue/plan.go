package queue

import (
	"context"
	"log/slog"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/store"
)

// A plan gathers all that follows from one step (the item's new state, its
// copies, its reports) so that it commits together, and holds back the events
// until it has.
type plan struct {
	q      *Queue
	now    time.Time
	change store.Change
	events []envelope.Event
	// noRoom, if set, is why the plan must do without new messages.
	noRoom error
}

func (q *Queue) newPlan() *plan { return &plan{q: q, now: time.Now()} }

func (p *plan) add(it *item, msg *envelope.Message) {
	it.encode()
	p.change.Add = append(p.change.Add, store.Addition{Record: it.Record, Content: msg.Raw(), Interim: it.state() == StateSubmitted})
}

func (p *plan) update(it *item) {
	it.encode()
	p.change.Update = append(p.change.Update, it.Claim)
}

func (p *plan) remove(it *item) { p.change.Remove = append(p.change.Remove, it.Claim) }

// hold takes a stored item out of circulation until an operator acts.
func (p *plan) hold(it *item, state State, kind envelope.EventKind, reason string) {
	p.note(kind, it, func(e *envelope.Event) { e.Reason = reason })
	it.Lane, it.Due, it.reason, it.trial = laneOf(state, ""), p.now, reason, trialNone
	p.update(it)
}

// attempt undoes what step did to the plan if it fails.
func (p *plan) attempt(step func() error) error {
	before := *p
	err := step()
	if err != nil {
		*p = before
	}
	return err
}

// logLevel says which events also go to the log.
func logLevel(kind envelope.EventKind) (slog.Level, bool) {
	switch kind {
	case envelope.EventFail:
		return slog.LevelInfo, true
	case envelope.EventUnreachable, envelope.EventBadmail:
		return slog.LevelWarn, true
	case envelope.EventPoison, envelope.EventDamaged:
		return slog.LevelError, true
	}
	return 0, false
}

// note plans an event about it. detail, if not nil, adds to the event.
func (p *plan) note(kind envelope.EventKind, it *item, detail func(*envelope.Event)) {
	if _, logged := logLevel(kind); !logged && p.q.cfg.OnEvent == nil {
		return
	}
	e := envelope.NewEvent(kind, envelope.StageQueue, it.env, nil)
	e.QueueID, e.Hop, e.MessageID, e.Subject, e.Size = it.ID.String(), it.Lane.Hop, it.messageID, it.subject, it.size
	p.events = append(p.events, e)
	if detail != nil {
		detail(&p.events[len(p.events)-1])
	}
}

// noteOutcomes plans one event for each distinct status.
func (p *plan) noteOutcomes(kind envelope.EventKind, it *item, outcomes []outcome) {
	var firsts []*envelope.Status
	alike := map[string][]envelope.Address{}
	for _, o := range outcomes {
		text := o.status.Error()
		if alike[text] == nil {
			firsts = append(firsts, o.status)
		}
		alike[text] = append(alike[text], o.recipient.Address)
	}
	for _, status := range firsts {
		p.note(kind, it, func(e *envelope.Event) {
			e.Recipients, e.Reply, e.Remote = alike[status.Error()], status.Reply(), status.Remote
			if status.Err != nil {
				e.Reason = status.Err.Error()
			}
		})
	}
}

func (p *plan) commit(ctx context.Context) error {
	if err := p.q.store.Commit(ctx, &p.change); err != nil {
		return err
	}
	p.announce(ctx)
	return nil
}

func (p *plan) announce(ctx context.Context) {
	defer p.wake() // even if OnEvent ends the goroutine
	for _, e := range p.events {
		if level, logged := logLevel(e.Kind); logged {
			const maxLogged = 10
			p.q.cfg.Logger.Log(ctx, level, "message not delivered", "event", e.Kind, "id", e.ID, "queue_id", e.QueueID,
				"recipients", e.Recipients[:min(len(e.Recipients), maxLogged)], "reply", e.Reply, "reason", e.Reason)
		}
		if p.q.cfg.OnEvent != nil {
			p.q.emit(e)
		}
	}
}

func (p *plan) wake() {
	for _, a := range p.change.Add {
		p.q.wake(a.Lane)
	}
	for _, claim := range p.change.Update {
		p.q.wake(claim.Lane)
	}
}
