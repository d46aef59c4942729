package queue

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/store"
)

// poisonThreshold is the number of crashes after which a message is held.
const poisonThreshold = 2

// maxInPipeline is well above the pipeline's concurrency, so that messages can
// share the commits before and after it.
func maxInPipeline(cfg Config) int { return cfg.Concurrency + 128 }

// categorize takes a submitted item through the pipeline.
func (r *run) categorize(claim store.Claim) {
	it, ok := r.open(claim)
	if !ok {
		return
	}
	defer it.close()
	if !r.q.hasAgents() {
		r.process(it, false)
		return
	}

	// A mark that is still there was left by a process that died. That proves
	// nothing against a message that had company, so it now runs alone.
	share, mark := int64(1), trialInCompany
	if it.trial != trialNone {
		share, mark = int64(maxInPipeline(r.q.cfg)), trialAlone
	}
	if it.trial == trialAlone {
		if it.crashes++; it.crashes >= poisonThreshold {
			r.poison(it.item, "the process died while this message was alone in the pipeline")
			return
		}
	}
	// The share is held until the mark is cleared, so no other crash can be laid at its door.
	if r.q.company.Acquire(r.intake, share) != nil {
		r.q.release(claim)
		return
	}
	defer r.q.company.Release(share)
	p := r.q.newPlan()
	it.trial, p.change.KeepClaims = mark, true
	if p.update(it.item); r.commit(p) {
		r.process(it, true)
	}
}

// process runs the pipeline and commits its results in place of the item.
func (r *run) process(it openItem, countCrashes bool) {
	it.trial = trialNone
	if !r.q.pipelineSlots.take(r.intake) {
		p := r.q.newPlan()
		p.update(it.item)
		r.commit(p)
		return
	}
	results, err := r.q.route(r.work, it.env, it.msg)
	r.q.pipelineSlots.free()

	if countCrashes && errors.Is(err, agent.ErrCrashed) && r.work.Err() == nil {
		if it.crashes++; it.crashes >= poisonThreshold {
			r.poison(it.item, err.Error())
			return
		}
	}
	r.conclude(it.item, func(p *plan) {
		err := err
		if err == nil {
			err = p.place(it.item, results)
		}
		if err == nil {
			p.remove(it.item)
			return
		}
		status := &envelope.Status{Code: 451, Enhanced: "4.3.0", Text: "The message is still being processed", Err: err}
		p.settle(it, sameOutcome(it.env, status), r.nextAttempt(p, it.item, deferralWait(err)))
	})
}

func deferralWait(err error) time.Duration {
	if deferral, ok := errors.AsType[*agent.Deferral](err); ok {
		return deferral.Wait
	}
	return 0
}

func (r *run) poison(it *item, reason string) {
	p := r.q.newPlan()
	p.hold(it, StatePoison, envelope.EventPoison, reason)
	r.commit(p)
}

// route gives each recipient its fate. With no pipeline, that is the hop it names.
func (q *Queue) route(ctx context.Context, env *envelope.Envelope, msg *envelope.Message) ([]agent.Result, error) {
	if q.cfg.Pipeline != nil {
		return q.cfg.Pipeline.Process(ctx, env, msg)
	}
	var results []agent.Result
	byHop := map[string]*envelope.Envelope{}
	for _, r := range env.Recipients {
		hop := hopOf(r)
		if byHop[hop] == nil {
			byHop[hop] = env.WithRecipients()
			results = append(results, agent.Result{Fate: agent.FateDeliver, Envelope: byHop[hop], Message: msg})
		}
		byHop[hop].Recipients = append(byHop[hop].Recipients, r)
	}
	return results, nil
}

func hopOf(r envelope.Recipient) string { return cmp.Or(r.Hop, envelope.DefaultHop) }

// place plans an item or a report for each result, or on failure nothing.
func (p *plan) place(parent *item, results []agent.Result) error {
	if p.noRoom != nil {
		return p.noRoom
	}
	return p.attempt(func() error {
		for _, result := range results {
			if err := p.placeOne(parent, result); err != nil {
				return err
			}
		}
		return nil
	})
}

func (p *plan) placeOne(parent *item, result agent.Result) error {
	if len(result.Envelope.Recipients) == 0 {
		return nil
	}
	it := newItem(laneOf(StateSubmitted, ""), result.Envelope, result.Message, p.now)
	it.Queued, it.started, it.delayReported = parent.Queued, parent.started, parent.delayReported
	switch result.Fate {
	case agent.FateFail:
		it.ID, it.screened = parent.ID, true // it is never stored, and the pipeline has decided what may be returned
		return p.fail(it, result.Message, sameOutcome(it.env, result.Status))
	case agent.FateQuarantine:
		p.quarantine(it, result.Status)
	case agent.FateUnreachable:
		p.strand(it, result.Status.Text)
	default:
		hop := hopOf(it.env.Recipients[0])
		if it.Lane, it.screened = laneOf(StateReady, hop), true; p.q.hops[hop] == nil {
			p.strandForHop(it)
		}
	}
	p.add(it, result.Message)
	return nil
}

// strand makes an item unreachable. It still gets its delay report, and expires.
func (p *plan) strand(it *item, reason string) {
	p.note(envelope.EventUnreachable, it, func(e *envelope.Event) { e.Reason = reason })
	it.Lane, it.Due, it.reason = laneOf(StateUnreachable, ""), p.q.deadline(it), reason
}

func (p *plan) strandForHop(it *item) {
	p.strand(it, fmt.Sprintf("the queue has no hop named %.255q", it.Lane.Hop))
}

// quarantine holds a new item. status, which may be nil, stands in for a missing reason.
func (p *plan) quarantine(it *item, status *envelope.Status) {
	name, reason := it.env.Properties[agent.PropertyQuarantineAgent], it.env.Properties[agent.PropertyQuarantineReason]
	if reason == "" && status != nil {
		reason = status.Text
	}
	p.note(envelope.EventQuarantine, it, func(e *envelope.Event) { e.Agent, e.Reason = name, reason })
	if it.Lane, it.reason = laneOf(StateQuarantined, ""), reason; name != "" {
		it.reason = name + ": " + reason
	}
}
