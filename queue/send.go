package queue

import (
	"context"
	"errors"
	"fmt"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/product"
	"github.com/mailroot/mailroot/internal/receipt"
	"github.com/mailroot/mailroot/internal/store"
)

// Send stores a message for all its recipients or none, and returns nil only
// once it would survive a power cut. Concurrent calls share their syncs, so the
// more there are, the less each costs.
//
// At the depth limit, with a full disk or with the store out of reach, the error
// wraps [envelope.ErrUnavailable].
func (q *Queue) Send(ctx context.Context, env *envelope.Envelope, msg *envelope.Message) error {
	return q.accept(ctx, env, msg, func(p *plan, it *item) {
		// With no agent to crash or to run twice, routing now saves a commit.
		if !q.hasAgents() {
			if results, err := q.route(ctx, it.env, msg); err == nil && p.place(it, results) == nil {
				return
			}
		}
		p.add(it, msg)
	})
}

// Quarantine returns a Transport that stores messages as [StateQuarantined],
// where they wait for [Queue.Release] or [Queue.Remove]. It is for
// agent.Config.Quarantine.
func (q *Queue) Quarantine() envelope.Transport {
	return envelope.TransportFunc(func(ctx context.Context, env *envelope.Envelope, msg *envelope.Message) error {
		return q.accept(ctx, env, msg, func(p *plan, it *item) {
			p.quarantine(it, nil)
			p.add(it, msg)
		})
	})
}

// accept commits whatever place makes of a new message.
func (q *Queue) accept(ctx context.Context, env *envelope.Envelope, msg *envelope.Message, place func(*plan, *item)) error {
	if err := q.enter(); err != nil {
		return unavailable(err)
	}
	defer q.leave()
	defer q.arriving.Add(-1)
	if err := q.admit(ctx, env, msg, q.arriving.Add(1)); err != nil {
		return err
	}

	p := q.newPlan()
	it := newItem(laneOf(StateSubmitted, ""), env.Clone(), msg, p.now)
	if it.env.ID == "" {
		it.env.ID = product.NewID()
	}
	it.env.InvalidRecipients = nil
	p.note(envelope.EventSubmit, it, func(e *envelope.Event) { e.QueueID = "" }) // routing may make several entries of it
	if err := p.fail(it, msg, invalidRecipients(env)); err != nil {
		return fmt.Errorf("queue message: %w", err)
	}
	place(p, it)

	ticket := receipt.From(ctx)
	if ticket != nil {
		p.change.Receipt, p.change.Repeat = new(ticket.Key(env)), ticket.Repeat
	}
	if err := p.commit(ctx); err != nil && !errors.Is(err, store.ErrDuplicate) {
		return refusal(ctx, msg, err)
	}
	if key := p.change.Receipt; key != nil {
		ticket.OnDeleted(func() { q.forget(*key) })
	}
	envelope.TraceDelivery(ctx, envelope.Delivery{ForwardsDSN: true})
	return nil
}

func (q *Queue) admit(ctx context.Context, env *envelope.Envelope, msg *envelope.Message, arriving int64) error {
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case len(env.Recipients) == 0:
		return &envelope.Status{Code: 554, Enhanced: "5.5.1", Text: "The message has no recipients"}
	case q.cfg.MaxMessageSize > 0 && msg.Size() > q.cfg.MaxMessageSize:
		return &envelope.Status{Code: 552, Enhanced: "5.3.4", Text: fmt.Sprintf("The message is larger than the queue's limit of %d bytes", q.cfg.MaxMessageSize)}
	case q.cfg.MaxDepth > 0 && q.store.Depth()+int(arriving) > q.cfg.MaxDepth:
		return unavailable(fmt.Errorf("the queue is at its limit of %d messages", q.cfg.MaxDepth))
	}
	return nil
}

// refusal tells a failure of the store, which every message would meet, from one
// that only this message or this caller has.
func refusal(ctx context.Context, msg *envelope.Message, err error) error {
	const large = 1 << 20 // a smaller message may still fit the disk
	if ctx.Err() != nil || msg.Size() > large {
		return &envelope.Status{Code: 452, Enhanced: "4.3.1", Text: "The message could not be stored", Err: err}
	}
	return unavailable(err)
}

func unavailable(cause error) error {
	return &envelope.Status{Code: 452, Enhanced: "4.3.1", Text: "Insufficient system resources",
		Err: fmt.Errorf("%w: %w", envelope.ErrUnavailable, cause)}
}

func (q *Queue) forget(key receipt.Key) {
	if q.enter() == nil {
		defer q.leave()
		q.store.Forget(key)
	}
}

func invalidRecipients(env *envelope.Envelope) []outcome {
	var outcomes []outcome
	for _, text := range env.InvalidRecipients {
		outcomes = append(outcomes, outcome{envelope.Recipient{Address: envelope.Address(text)},
			&envelope.Status{Code: 550, Enhanced: "5.1.3", Text: "Not a valid address"}})
	}
	return outcomes
}
