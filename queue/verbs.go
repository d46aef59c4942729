package queue

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/envelope/dsn"
)

// Suspend stops the submitted, ready, retrying and unreachable entries that f
// chooses. They do not expire while they are suspended.
//
// Like every verb, it waits for an entry that is being delivered, and acts on it
// only if that attempt fails.
func (q *Queue) Suspend(ctx context.Context, f Filter) (Result, error) {
	return q.steer(ctx, f, verb{states: []State{StateSubmitted, StateReady, StateUnreachable}, act: func(p *plan, it openItem) error {
		p.note(envelope.EventSuspend, it.item, nil)
		it.resumeAs, it.Lane.State = it.state(), string(StateSuspended)
		p.update(it.item)
		return nil
	}})
}

// Resume lets the suspended entries that f chooses go on, at once.
func (q *Queue) Resume(ctx context.Context, f Filter) (Result, error) {
	return q.steer(ctx, f, verb{states: []State{StateSuspended}, act: func(p *plan, it openItem) error {
		p.note(envelope.EventResume, it.item, nil)
		if it.Lane.State, it.Due = string(it.resumeAs), p.now; it.resumeAs == StateUnreachable {
			p.strand(it.item, it.reason)
		}
		p.update(it.item)
		return nil
	}})
}

// Retry makes the submitted, ready and retrying entries that f chooses due now,
// and ends the back-off of their hops.
func (q *Queue) Retry(ctx context.Context, f Filter) (Result, error) {
	hops := map[*hop]bool{}
	defer func() {
		for h := range hops {
			h.retryNow()
		}
	}()
	return q.steer(ctx, f, verb{states: []State{StateSubmitted, StateReady}, act: func(p *plan, it openItem) error {
		if h := q.hops[it.Lane.Hop]; h != nil {
			hops[h] = true
		}
		it.Due = earlier(it.Due, p.now)
		p.update(it.item)
		return nil
	}})
}

// Resubmit sends the ready, retrying and unreachable entries that f chooses
// through the pipeline again, as they now are, to be routed afresh. Their time to
// expiry starts again.
func (q *Queue) Resubmit(ctx context.Context, f Filter) (Result, error) {
	return q.steer(ctx, f, verb{states: []State{StateReady, StateUnreachable}, destructive: true, act: resubmit})
}

// Release is Resubmit for the entries that are held: quarantined, poison,
// unreachable and badmail. The verdict that quarantined a message does not hold
// it again.
func (q *Queue) Release(ctx context.Context, f Filter) (Result, error) {
	held := []State{StateQuarantined, StatePoison, StateUnreachable, StateBadmail}
	return q.steer(ctx, f, verb{states: held, destructive: true, act: resubmit})
}

func resubmit(p *plan, it openItem) error {
	p.note(envelope.EventResubmit, it.item, func(e *envelope.Event) { e.Reason = "it was " + string(it.stateAt(p.now)) })
	if it.state() == StateQuarantined {
		agent.Release(it.env)
	}
	it.restart(p.now)
	p.update(it.item)
	return nil
}

// Redirect moves the ready, retrying and unreachable entries that f chooses to
// another hop, due now. The pipeline does not run, so an entry that has not been
// through all of it is skipped, and the header stays as it was made for the old hop.
func (q *Queue) Redirect(ctx context.Context, f Filter, hop string) (Result, error) {
	if err := q.checkHop(hop); err != nil {
		return Result{}, err
	}
	v := verb{states: []State{StateReady, StateUnreachable}, needsScreened: true, destructive: true}
	v.act = func(p *plan, it openItem) error {
		from := it.Lane.Hop
		it.Lane, it.Due, it.attempts, it.last, it.reason = laneOf(StateReady, hop), p.now, 0, nil, ""
		for i := range it.env.Recipients {
			it.env.Recipients[i].Hop = hop
		}
		p.note(envelope.EventRedirect, it.item, func(e *envelope.Event) { e.Reason = fmt.Sprintf("moved from hop %q", from) })
		p.update(it.item)
		return nil
	}
	return q.steer(ctx, f, v)
}

// Remove deletes the entries that f chooses, and tells nobody.
func (q *Queue) Remove(ctx context.Context, f Filter) (Result, error) {
	return q.steer(ctx, f, verb{destructive: true, act: func(p *plan, it openItem) error {
		p.note(envelope.EventDrop, it.item, func(e *envelope.Event) { e.Reason = "removed by an operator" })
		p.remove(it.item)
		return nil
	}})
}

// Bounce is Remove with a report to each sender that can have one and wants one.
// The senders of junk are usually forged, so use Remove for that.
func (q *Queue) Bounce(ctx context.Context, f Filter) (Result, error) {
	status := &envelope.Status{Code: 550, Enhanced: "5.3.2", Text: "The message was removed from the queue by an administrator"}
	return q.steer(ctx, f, verb{destructive: true, needsContent: true, act: func(p *plan, it openItem) error {
		p.note(envelope.EventFail, it.item, func(e *envelope.Event) { e.Reply = status.Reply() })
		if it.msg == nil {
			it.msg = &envelope.Message{} // it is damaged, so the report goes without it
		}
		p.remove(it.item)
		if err := p.report(it.item, it.msg, dsn.Failed, sameOutcome(it.env, status)); !errors.Is(err, dsn.ErrNoSender) {
			return err
		}
		return nil
	}})
}

// SuspendHop stops deliveries to a hop, on every machine that shares the store
// and across restarts. Its mail keeps arriving, and does not expire meanwhile.
func (q *Queue) SuspendHop(ctx context.Context, hop string) error {
	if err := q.checkHop(hop); err != nil {
		return err
	}
	return q.setHopSuspended(ctx, hop, true)
}

// ResumeHop undoes [Queue.SuspendHop].
func (q *Queue) ResumeHop(ctx context.Context, hop string) error {
	return q.setHopSuspended(ctx, hop, false)
}

func (q *Queue) checkHop(name string) error {
	if q.hops[name] == nil {
		return fmt.Errorf("%w: the queue has no hop named %.255q", ErrInvalidRequest, name)
	}
	return nil
}

func (q *Queue) setHopSuspended(ctx context.Context, name string, suspended bool) error {
	if err := q.enter(); err != nil {
		return err
	}
	defer q.leave()
	// A hop that was suspended and then taken out of the configuration can still be resumed.
	if names, err := q.store.SuspendedHops(ctx); err != nil {
		return err
	} else if err := q.checkHop(name); err != nil && !slices.Contains(names, name) {
		return err
	}
	if err := q.store.SetHopSuspended(ctx, name, suspended); err != nil {
		return err
	}
	return q.loadSuspendedHops(ctx)
}

func (q *Queue) loadSuspendedHops(ctx context.Context) error {
	q.suspensionMu.Lock()
	defer q.suspensionMu.Unlock()
	names, err := q.store.SuspendedHops(ctx)
	if err != nil {
		return err
	}
	for name, h := range q.hops {
		h.setSuspended(slices.Contains(names, name))
	}
	return nil
}
