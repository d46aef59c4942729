package queue

import (
	"slices"
	"sync"
	"time"

	"github.com/mailroot/mailroot/internal/store"
	"github.com/mailroot/mailroot/internal/wake"
)

const (
	// idleWait bounds every sleep, in case the clock is set while it lasts.
	idleWait = time.Minute
	// sharedPoll is how often a shared store is asked, as a lapsed claim sends no signal.
	sharedPoll = 3 * time.Second
	claimBatch = 32
	// maxClaimedWait is how long claimed items may wait for a slot before they are
	// given back, for the verbs and for other machines.
	maxClaimedWait = 250 * time.Millisecond
)

// A line is a lane of the store that the queue works on.
type line struct {
	lane store.Lane
	// working bounds the items in hand, and with them memory and open files.
	working slots
	wake    wake.Signal
}

func newLine(lane store.Lane, capacity int) *line {
	return &line{lane: lane, working: make(slots, capacity), wake: wake.NewSignal()}
}

// A feed claims the due items of a line in batches.
type feed struct {
	*run
	*line
	batch int
	// horizon, if not zero, is further ahead than any item of the line can be due.
	horizon time.Duration
	claimed []store.Claim
}

// fill reports whether an item is claimed. If none is due, it first waits for a change.
func (f *feed) fill() bool {
	if len(f.claimed) > 0 {
		return true
	}
	claimed, due, err := f.q.store.Claim(f.intake, f.lane, time.Now(), f.batch)
	if err == nil && len(claimed) == 0 && f.horizon > 0 && time.Until(due) > f.horizon { // the clock was set back
		claimed, due, err = f.q.store.Claim(f.intake, f.lane, due.Add(f.horizon), f.batch)
	}
	switch f.claimed = claimed; {
	case f.failed(err):
		wake.Sleep(f.intake, storeRetryWait)
	case len(claimed) > 0:
		return true
	case due.IsZero():
		f.wake.Wait(f.intake, idleWait)
	default:
		f.wake.Wait(f.intake, min(time.Until(due), idleWait))
	}
	return false
}

func (f *feed) pop() store.Claim {
	claim := f.claimed[0]
	f.claimed = f.claimed[1:]
	return claim
}

func (f *feed) giveBack() {
	if len(f.claimed) > 0 {
		f.q.store.Release(f.claimed...)
		f.claimed = nil
	}
}

// take takes a slot for the first claimed item. If that is slow, it gives the
// claims back, waits until there is a slot, and returns false without it.
func (f *feed) take(s slots) bool {
	if s.takeWithin(f.intake, maxClaimedWait) {
		return true
	}
	if f.giveBack(); s.take(f.intake) {
		s.free()
	}
	return false
}

// serve has each due item of a line handled, until the run stops.
func (r *run) serve(l *line, handle func(store.Claim)) {
	f := &feed{run: r, line: l, batch: claimBatch}
	defer f.giveBack()
	for r.intake.Err() == nil {
		if f.fill() && f.take(l.working) {
			l.start(&r.tasks, f.pop(), handle)
		}
	}
}

// start handles an item for which a working slot has been taken.
func (l *line) start(tasks *sync.WaitGroup, claim store.Claim, handle func(store.Claim)) {
	tasks.Go(func() {
		defer l.working.free()
		growStack()
		handle(claim)
	})
}

// serveHop is like serve, within the hop's concurrency, rate and health.
func (r *run) serveHop(h *hop) {
	f := &feed{run: r, line: h.line, batch: max(claimBatch, h.Concurrency), horizon: 2 * slices.Max(r.q.cfg.Retry)}
	defer f.giveBack()
	for r.intake.Err() == nil {
		if wait := h.pause(time.Now()); wait > 0 {
			f.giveBack()
			h.wake.Wait(r.intake, wait)
			continue
		}
		if !f.fill() || !f.take(h.working) {
			continue
		}
		if !f.take(h.sending) {
			h.working.free()
			continue
		}
		probe, ok := h.begin()
		if !ok { // it went down or was suspended during the wait
			h.sending.free()
			h.working.free()
			continue
		}
		h.start(&r.tasks, f.pop(), func(claim store.Claim) {
			r.deliver(h, claim, func() {
				if h.sending.free(); probe {
					h.endProbe()
				}
			})
		})
	}
}

// watchOtherMachines passes on what happens elsewhere to a shared store.
func (r *run) watchOtherMachines() {
	poll := time.NewTicker(sharedPoll)
	defer poll.Stop()
	for {
		select {
		case <-r.intake.Done():
			return
		case <-r.q.store.Changed():
		case <-poll.C:
		}
		r.failed(r.q.loadSuspendedHops(r.intake))
		r.q.wakeAll()
		// Busy neighbours signal without pause, and each look costs a query for every lane.
		wake.Sleep(r.intake, 20*time.Millisecond)
	}
}
