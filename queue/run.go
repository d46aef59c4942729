package queue

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/store"
	"github.com/mailroot/mailroot/internal/wake"
)

const (
	// storeRetryWait is the rest after the store has failed.
	storeRetryWait = time.Second
	// lastCommitTimeout is how long outcomes may still be recorded once work has been cut off.
	lastCommitTimeout = 5 * time.Second
)

// Run processes and delivers messages as they fall due, until ctx ends or the
// queue is closed. It then lets work in flight finish for Config.ShutdownTimeout,
// and returns nil. A transport that ignores its context is left behind. A store
// that fails meanwhile is logged and tried again.
func (q *Queue) Run(ctx context.Context) error {
	if err := q.enter(); err != nil {
		return err
	}
	defer q.leave()
	_ = q.operate(ctx, false, func(r *run) { // being stopped is how it ends
		// Nothing may be sent before it is known which hops are suspended.
		for r.failed(q.loadSuspendedHops(r.intake)) {
			if !wake.Sleep(r.intake, storeRetryWait) {
				return
			}
		}
		r.tasks.Go(func() { r.serve(q.submitted, r.categorize) })
		r.tasks.Go(func() { r.serve(q.unreachable, r.reviewUnreachable) })
		r.tasks.Go(r.watchStrays)
		if q.store.Changed() != nil {
			r.tasks.Go(r.watchOtherMachines)
		}
		for _, h := range q.hops {
			r.tasks.Go(func() { r.serveHop(h) })
			r.tasks.Go(func() { r.watchOutages(h) })
		}
	})
	return nil
}

// A run is one call of Run or Drain. Its three contexts end in turn.
type run struct {
	q *Queue
	// intake ends when no new work may start.
	intake context.Context
	// work ends when hooks and transports must give up.
	work context.Context
	// recording ends when even the store must.
	recording context.Context
	// abort is set for a Drain, which ends at the first failure of the store.
	abort context.CancelCauseFunc
	tasks sync.WaitGroup
}

// operate runs body and the tasks that it starts to their end, and returns what
// stopped them early, if anything.
func (q *Queue) operate(ctx context.Context, draining bool, body func(*run)) error {
	intake, stopIntake := context.WithCancelCause(ctx)
	defer stopIntake(nil)
	defer context.AfterFunc(q.closing, func() { stopIntake(ErrClosed) })()
	recording, stopRecording := context.WithCancel(context.WithoutCancel(ctx))
	defer stopRecording()
	work, stopWork := context.WithCancel(recording)
	defer stopWork()

	defer q.wakeAll() // another run may need what this one gave back, or a signal that it took

	r := &run{q: q, intake: intake, work: work, recording: recording}
	if draining {
		r.abort = stopIntake
	}
	done := make(wake.Signal)
	go func() {
		defer close(done)
		body(r)
		r.tasks.Wait()
	}()
	select {
	case <-done:
	case <-intake.Done():
		done.Wait(recording, q.cfg.ShutdownTimeout)
		stopWork()
		done.Wait(recording, lastCommitTimeout)
		stopRecording()
		<-done
	}
	return context.Cause(intake)
}

// failed reports whether the store gave an error, and makes it known.
func (r *run) failed(err error) bool {
	switch {
	case err == nil:
		return false
	case r.intake.Err() != nil && errors.Is(err, r.intake.Err()):
	case r.abort != nil:
		r.abort(err)
	default:
		r.q.cfg.Logger.Error("the queue's store failed", "error", err)
	}
	return true
}

// conclude commits what build plans for an item. If the store has no room for the
// messages in that plan, build is called again for one that does without them:
// waiting for room would keep the item in hand, and its deliveries unrecorded.
func (r *run) conclude(it *item, build func(*plan)) {
	before, p := *it, r.q.newPlan()
	build(p)
	err := p.commit(r.recording)
	if errors.Is(err, store.ErrNoRoom) {
		r.q.cfg.Logger.Warn("a message waits for disk space", "id", it.env.ID, "error", err)
		*it, p = before, r.q.newPlan()
		p.noRoom = err
		build(p)
		err = p.commit(r.recording)
	}
	r.insist(p, err)
}

// commit commits a plan that holds claims.
func (r *run) commit(p *plan) bool { return r.insist(p, p.commit(r.recording)) }

// insist keeps trying a plan whose commit gave err, since giving up would send a
// delivered message again.
func (r *run) insist(p *plan, err error) bool {
	const drainTries, maxWait = 5, 5 * time.Second
	wait := 50 * time.Millisecond
	for tries := 1; err != nil; tries++ {
		if errors.Is(err, store.ErrClaimLost) {
			r.q.cfg.Logger.Warn("an outcome was not recorded, or was recorded already", "error", err)
			break
		}
		if r.abort == nil && tries == 1 || r.abort != nil && tries == drainTries {
			r.failed(err)
		}
		if r.abort != nil && tries == drainTries || !wake.Sleep(r.work, wait) {
			break
		}
		wait, err = min(2*wait, maxWait), p.commit(r.recording)
	}
	if err != nil {
		r.q.store.Release(p.change.Update...)
		r.q.store.Release(p.change.Remove...)
	}
	return err == nil
}

// open opens a claimed item. If it cannot, the item has been set aside or given back.
func (r *run) open(claim store.Claim) (openItem, bool) {
	it := decode(claim)
	opened, err := r.q.open(r.work, it)
	switch {
	case errors.Is(err, store.ErrDamaged):
		p := r.q.newPlan()
		p.hold(it, StateDamaged, envelope.EventDamaged, err.Error())
		r.commit(p)
	case errors.Is(err, store.ErrClaimLost), errors.Is(err, store.ErrNotFound) && r.q.store.Changed() != nil:
		r.q.store.Release(claim) // another machine has it
	case r.failed(err):
		// The claim outlasts the slot, so that the messages behind this one get their turn.
		r.tasks.Go(func() {
			wake.Sleep(r.intake, 3*storeRetryWait)
			r.q.release(claim)
		})
		wake.Sleep(r.intake, storeRetryWait)
	}
	return opened, err == nil
}
