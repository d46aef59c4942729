package disk

import (
	"runtime"
	"slices"
	"time"

	"github.com/mailroot/mailroot/internal/receipt"
)

const (
	// lingerTime is how long the removal of a delivered message may wait for company.
	// A power cut in that time repeats the message.
	lingerTime = 10 * time.Millisecond
	fullGroup  = 128
)

// A group is the requests that share one transaction: all that arrived while the
// one before was being synced. New mail waits for no timer, so a lone message is
// committed at once, and groups grow with the load.
type group struct {
	requests  []*request
	committed chan struct{}
	// urgent is false while it holds only the removals of a few delivered messages.
	urgent bool
}

func newGroup() *group { return &group{committed: make(chan struct{})} }

func (s *Store) enqueue(r *request) <-chan struct{} {
	s.pendingMu.Lock()
	defer s.pendingMu.Unlock()
	if s.pending == nil {
		s.pending = newGroup()
		s.wake.Raise()
	}
	g := s.pending
	if g.requests = append(g.requests, r); !g.urgent && (!r.isDelivery() || len(g.requests) >= fullGroup) {
		g.urgent = true
		s.wake.Raise()
	}
	return g.committed
}

// Forget implements store.Store.
func (s *Store) Forget(key receipt.Key) {
	s.pendingMu.Lock()
	defer s.pendingMu.Unlock()
	if s.forgotten = append(s.forgotten, key); len(s.forgotten) == 1 {
		s.wake.Raise()
	}
}

func (s *Store) commitLoop() {
	for {
		select {
		case <-s.wake:
			s.linger()
			s.gather()
			s.commitPending()
			_ = s.view(func(buckets) error { return nil }) // to trim what the commit read
			s.compactIfWasteful()
		case <-s.closing:
			s.commitPending()
			return
		}
	}
}

func (s *Store) peek() (size int, urgent bool) {
	s.pendingMu.Lock()
	defer s.pendingMu.Unlock()
	if s.pending == nil {
		return 0, false
	}
	return len(s.pending.requests), s.pending.urgent
}

// linger waits until something is urgent, or for lingerTime.
func (s *Store) linger() {
	var timeout <-chan time.Time
	for _, urgent := s.peek(); !urgent; _, urgent = s.peek() {
		if timeout == nil {
			timeout = time.After(lingerTime)
		}
		select {
		case <-s.wake:
		case <-timeout:
			return
		case <-s.closing:
			return
		}
	}
}

// gather lets callers that are ready to run join the group first. On an idle
// machine that takes no time, and on a busy one it saves most of the commits.
func (s *Store) gather() {
	for before := -1; ; runtime.Gosched() {
		size, _ := s.peek()
		if size == before || size >= fullGroup {
			return
		}
		before = size
	}
}

func (s *Store) commitPending() {
	s.pendingMu.Lock()
	g, forgotten := s.pending, s.forgotten
	s.pending, s.forgotten = nil, nil
	s.pendingMu.Unlock()
	if g == nil {
		if len(forgotten) == 0 {
			return
		}
		g = newGroup()
	}
	defer close(g.committed)

	if err := s.transact(g.requests, forgotten); err != nil {
		// Removals make room, so they must not fail with the additions that found none.
		shrinking := slices.DeleteFunc(slices.Clone(g.requests), func(r *request) bool { return len(r.change.Add) > 0 })
		if len(shrinking) > 0 && len(shrinking) < len(g.requests) {
			_ = s.transact(shrinking, forgotten) // each request has its own error
		}
	}

	s.claimsMu.Lock()
	defer s.claimsMu.Unlock()
	for _, r := range g.requests {
		if r.err == nil {
			s.claims.Settle(r.change)
		}
	}
}
