package queue

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/mailroot/mailroot/internal/store"
	"github.com/mailroot/mailroot/internal/wake"
)

// Drain tries every waiting message once, whether due or not, and the reports
// that follow from that, and then returns. What fails stays queued, which is not
// an error. A suspended hop is left alone, and one that keeps answering with
// [envelope.ErrUnavailable] is not offered the rest of its messages.
func (q *Queue) Drain(ctx context.Context) error {
	if err := q.enter(); err != nil {
		return err
	}
	defer q.leave()
	return q.operate(ctx, true, (*run).drain)
}

// drain goes through each lane in order of ID, so that no item comes up twice.
// The pipeline and the hops take turns, as each makes work for the other.
func (r *run) drain() {
	const maxRounds = 16 // ends the drain even if Send keeps being called
	if r.failed(r.q.loadSuspendedHops(r.intake)) || r.failed(r.strandStrays()) {
		return
	}
	r.drainUnreachable()
	submitted := &store.Query{State: string(StateSubmitted)}
	ready := map[*hop]*store.Query{}
	for _, h := range r.q.hops {
		h.retryNow()
		ready[h] = &store.Query{State: h.lane.State, Hop: h.name}
	}
	for round := 0; round < maxRounds && r.intake.Err() == nil; round++ {
		found := r.drainLane(submitted, func(records []store.Record) bool {
			r.handleAll(r.q.submitted, records, r.categorize)
			return true
		})
		if round > 0 && !found {
			return
		}
		var hops sync.WaitGroup
		for h, query := range ready {
			hops.Go(func() { r.drainHop(h, query) })
		}
		hops.Wait()
	}
}

// drainLane passes on the records after query's place, until take refuses or as
// many have come up as the store held. It reports whether there were any.
func (r *run) drainLane(query *store.Query, take func([]store.Record) bool) (found bool) {
	left := r.q.store.Depth() + scanPage
	for records, err := range r.q.pages(r.intake, query) {
		found = found || len(records) > 0
		if left -= len(records); r.failed(err) || !take(records) || left < 0 {
			break
		}
	}
	return found
}

func (r *run) drainHop(h *hop, query *store.Query) {
	var tasks sync.WaitGroup
	r.drainLane(query, func(records []store.Record) bool {
		for batch := range slices.Chunk(records, claimBatch) {
			claims := r.claimInLane(h.lane, batch)
			for i, claim := range claims {
				if !r.admitToHop(h) {
					r.q.release(claims[i:]...)
					return false
				}
				h.start(&tasks, claim, func(claim store.Claim) { r.deliver(h, claim, h.sending.free) })
			}
		}
		return true
	})
	tasks.Wait()
	if h.health().hopeless {
		r.sweep(h)
	}
}

// admitToHop takes the slots for one delivery, unless the hop should get no more.
func (r *run) admitToHop(h *hop) bool {
	if !h.working.take(r.intake) {
		return false
	}
	if h.sending.take(r.intake) {
		if health := h.health(); !health.suspended && !health.hopeless && r.pace(h) {
			return true
		}
		h.sending.free()
	}
	h.working.free()
	return false
}

func (r *run) pace(h *hop) bool {
	return h.Limiter == nil || wake.Sleep(r.intake, h.Limiter.Reserve().Delay())
}

func (r *run) drainUnreachable() {
	r.drainLane(&store.Query{State: string(StateUnreachable)}, func(records []store.Record) bool {
		now := time.Now()
		due := slices.DeleteFunc(records, func(record store.Record) bool { return record.Due.After(now) })
		r.handleAll(r.q.unreachable, due, r.reviewUnreachable)
		return true
	})
}
