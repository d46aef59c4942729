package queue

import (
	"slices"
	"sync"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/envelope/dsn"
	"github.com/mailroot/mailroot/internal/store"
)

// deliver makes one attempt. It calls sent as soon as the transport is free, so
// that the next delivery does not wait for this one's commit.
func (r *run) deliver(h *hop, claim store.Claim, sent func()) {
	sent = sync.OnceFunc(sent)
	defer sent()
	it, ok := r.open(claim)
	if !ok {
		return
	}
	defer it.close()

	var trace deliveryTrace
	answer := h.attempt(envelope.WithDeliveryTrace(r.work, trace.add), it)
	if r.work.Err() == nil {
		h.record(answer, it.attempts == 0)
	}

	var accepted []envelope.Recipient
	var outcomes []outcome
	for i, status := range answer.statuses {
		if status == nil {
			accepted = append(accepted, it.env.Recipients[i])
		} else {
			outcomes = append(outcomes, outcome{it.env.Recipients[i], status})
		}
	}
	r.conclude(it.item, func(p *plan) {
		p.succeed(it, accepted, trace.all())
		p.settle(it, outcomes, r.nextAttempt(p, it.item, 0))
		// Only a plain removal can be made safe from a kill before it commits. Any other delivery is not over yet.
		isPlainRemoval := len(p.change.Add)+len(p.change.Update) == 0
		if isPlainRemoval {
			r.q.store.NoteDone(claim)
		}
		if isPlainRemoval || len(accepted) == 0 {
			sent()
		}
	})
}

// nextAttempt counts an attempt and returns when the next is due: after wait, or
// by the ladder if that is zero. It returns zero for an attempt that a shutdown cut off.
func (r *run) nextAttempt(p *plan, it *item, wait time.Duration) time.Time {
	if r.work.Err() != nil {
		return time.Time{}
	}
	if it.attempts++; wait <= 0 {
		wait = r.q.retryWait(it.attempts)
	}
	return p.now.Add(wait)
}

type deliveryTrace struct {
	mu         sync.Mutex
	deliveries []envelope.Delivery
}

func (t *deliveryTrace) add(d envelope.Delivery) {
	t.mu.Lock()
	defer t.mu.Unlock()
	d.Recipients = slices.Clone(d.Recipients)
	t.deliveries = append(t.deliveries, d)
}

func (t *deliveryTrace) all() []envelope.Delivery {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.deliveries
}

// succeed plans the events and any success report for the accepted recipients.
func (p *plan) succeed(it openItem, accepted []envelope.Recipient, deliveries []envelope.Delivery) {
	var general envelope.Delivery
	var particular map[envelope.Address]int
	for i, d := range deliveries {
		if d.Recipients == nil {
			general = d
		} else if particular == nil {
			particular = map[envelope.Address]int{}
		}
		for _, address := range d.Recipients {
			particular[address] = i + 1
		}
	}
	groups := make([][]envelope.Recipient, 1+len(deliveries))
	for _, r := range accepted {
		i := particular[r.Address]
		groups[i] = append(groups[i], r)
	}
	p.succeedAs(it, groups[0], general)
	for i, d := range deliveries {
		p.succeedAs(it, groups[i+1], d)
	}
}

func (p *plan) succeedAs(it openItem, recipients []envelope.Recipient, d envelope.Delivery) {
	if len(recipients) == 0 {
		return
	}
	kind, action := envelope.EventSend, dsn.Relayed
	if d.Final {
		kind, action = envelope.EventDeliver, dsn.Delivered
	}
	p.note(kind, it.item, func(e *envelope.Event) {
		e.Recipients = e.Recipients[:0]
		for _, r := range recipients {
			e.Recipients = append(e.Recipients, r.Address)
		}
		e.Remote, e.Reply, e.Reason, e.Duration = d.Remote, d.Reply, d.Note, p.now.Sub(it.Queued)
	})
	var curious []outcome
	for _, r := range recipients {
		if !d.ForwardsDSN && r.Notify.Wants(envelope.NotifySuccess) {
			curious = append(curious, outcome{r, &envelope.Status{Code: 250, Remote: d.Remote}})
		}
	}
	if len(curious) > 0 {
		// A success report that cannot be made is not worth a second delivery.
		_ = p.report(it.item, it.msg, action, curious)
	}
}
