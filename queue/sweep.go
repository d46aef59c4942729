package queue

import (
	"context"
	"iter"
	"sync"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/store"
	"github.com/mailroot/mailroot/internal/wake"
)

// scanPage is how many records are read from the store at a time.
const scanPage = 512

// pages yields the records that match query, a page at a time, moving its After on.
func (q *Queue) pages(ctx context.Context, query *store.Query) iter.Seq2[[]store.Record, error] {
	return func(yield func([]store.Record, error) bool) {
		for query.Limit = scanPage; ; {
			if ctx.Err() != nil {
				yield(nil, ctx.Err())
				return
			}
			records, err := q.store.Scan(ctx, *query)
			if len(records) > 0 {
				query.After = records[len(records)-1].ID
			}
			if !yield(records, err) || len(records) < scanPage {
				return
			}
		}
	}
}

// claimInLane claims those of the records that are free and still in their lane.
func (r *run) claimInLane(lane store.Lane, records []store.Record) []store.Claim {
	ids := make([]store.ID, len(records))
	for i, record := range records {
		ids[i] = record.ID
	}
	claims, _, err := r.q.store.ClaimIDs(r.intake, ids)
	r.failed(err)
	inLane := claims[:0]
	for _, claim := range claims {
		if claim.Lane == lane {
			inLane = append(inLane, claim)
		} else {
			r.q.release(claim)
		}
	}
	return inLane
}

// handleAll has the records handled within the line's bounds, and waits for that.
func (r *run) handleAll(l *line, records []store.Record, handle func(store.Claim)) {
	var tasks sync.WaitGroup
	defer tasks.Wait()
	claims := r.claimInLane(l.lane, records)
	for i, claim := range claims {
		if !l.working.take(r.intake) {
			r.q.release(claims[i:]...)
			return
		}
		l.start(&tasks, claim, handle)
	}
}

// review gives a waiting item its delay report or its expiry, with no attempt.
func (r *run) review(claim store.Claim, status *envelope.Status, retry time.Time) {
	it, ok := r.open(claim)
	if !ok {
		return
	}
	defer it.close()
	r.conclude(it.item, func(p *plan) { p.settle(it, sameOutcome(it.env, status), retry) })
}

func (r *run) reviewUnreachable(claim store.Claim) {
	r.review(claim, &envelope.Status{Code: 451, Enhanced: "4.4.4", Text: "There is no route to the recipient"}, never)
}

// watchOutages keeps the deadlines of a hop's messages while it is down, since
// they are then not tried one by one.
func (r *run) watchOutages(h *hop) {
	const maxGap, restFactor = 10 * time.Minute, 20
	for r.intake.Err() == nil {
		if health := h.health(); !health.lasting || health.suspended {
			h.wentDown.Wait(r.intake, idleWait)
			continue
		}
		began := time.Now()
		next, reviewing := r.sweep(h)
		next = earlier(next, r.q.deadline(&item{env: &envelope.Envelope{}, started: began}))
		// However deep the queue is, searching takes a small share of the time. The reviews
		// do not count: a longer rest would make more of them, and so a longer one still.
		rest := restFactor * (time.Since(began) - reviewing)
		wake.Sleep(r.intake, max(min(time.Until(next), maxGap), rest, storeRetryWait))
	}
}

// sweep reviews the overdue items of a dead hop, and returns the next deadline and
// the time that the reviews took.
func (r *run) sweep(h *hop) (next time.Time, reviewing time.Duration) {
	next = never
	for records, err := range r.q.pages(r.intake, &store.Query{State: h.lane.State, Hop: h.name}) {
		health, now := h.health(), time.Now()
		if r.failed(err) || health.outage == nil || health.suspended {
			return now, reviewing
		}
		outage := generalized(health.outage)
		overdue := records[:0]
		for _, record := range records {
			deadline := r.q.deadline(decode(store.Claim{Record: record}))
			if next = earlier(next, deadline); !deadline.After(now) {
				overdue = append(overdue, record)
			}
		}
		found := time.Now()
		r.handleAll(h.line, overdue, func(claim store.Claim) { r.review(claim, outage, claim.Due) })
		reviewing += time.Since(found)
	}
	return next, reviewing
}

// generalized makes of one message's failure a status for the others. A peer's words
// may name that message's recipients, and its verdict is not theirs.
func generalized(outage *envelope.Status) *envelope.Status {
	status := &envelope.Status{Code: 451, Enhanced: "4.4.1", Text: "The next hop is unavailable", Err: outage}
	if code := outage.EnhancedCode(); code[0] == '4' {
		status.Enhanced = code
	}
	return status
}

func (r *run) watchStrays() {
	for {
		if r.failed(r.strandStrays()) {
			wake.Sleep(r.intake, storeRetryWait)
			r.q.strayCheck.Raise()
		}
		select {
		case <-r.q.strayCheck:
		case <-r.intake.Done():
		}
		if r.intake.Err() != nil {
			return
		}
	}
}

// strandStrays makes unreachable the items whose hop is no longer configured, so
// that they show as stuck and are returned in the end. In a shared store they stay,
// since another machine may have that hop.
func (r *run) strandStrays() error {
	lanes, err := r.q.store.Lanes(r.intake, time.Now())
	for _, stats := range lanes {
		lane := stats.Lane
		if State(lane.State) != StateReady || r.q.hops[lane.Hop] != nil {
			continue
		}
		if r.q.store.Changed() != nil {
			r.q.cfg.Logger.Warn("mail waits for a hop that this machine does not have", "hop", lane.Hop, "count", stats.Count)
			continue
		}
		for records, err := range r.q.pages(r.intake, &store.Query{State: lane.State, Hop: lane.Hop}) {
			if err != nil {
				return err
			}
			p := r.q.newPlan()
			for _, claim := range r.claimInLane(lane, records) {
				it := decode(claim)
				p.strandForHop(it)
				p.update(it)
			}
			r.commit(p)
		}
	}
	return err
}
