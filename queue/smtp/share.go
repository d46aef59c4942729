package smtp

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/mailroot/mailroot/envelope"
)

const (
	// minShare is how many deliveries a domain has at once until it shows that it is quick.
	minShare = 2
	// slowAfter is above the few seconds for which many servers hold back their greeting.
	slowAfter = 10 * time.Second
)

// shares keeps one slow domain from taking all of the caller's concurrency. It
// knows only the domains that have a Send in progress.
type shares struct {
	mu      sync.Mutex
	domains map[string]*share
}

type share struct {
	users   int         // running or waiting
	running []time.Time // when each began, oldest first
	// size grows with each quick delivery, and falls back after a slow one.
	size    int
	slow    bool
	changed chan struct{} // closed when a delivery ends
}

// within runs deliver once the domain has room. It waits for a domain that is quick,
// and fails temporarily for one that is slow.
func (s *shares) within(ctx context.Context, domain string, deliver func() error) error {
	d := s.join(domain)
	defer s.leave(domain, d)
	for {
		s.mu.Lock()
		now := time.Now()
		wait, changed := d.admit(now), d.changed
		s.mu.Unlock()
		if wait == 0 {
			defer s.finish(d, now)
			return deliver()
		}
		if wait < 0 {
			return &envelope.Status{Code: 451, Enhanced: "4.4.5", Text: "The mail servers of " + domain + " are slow, and busy with other messages"}
		}
		select {
		case <-changed:
		case <-time.After(wait):
		case <-ctx.Done():
			return interrupted(ctx, nil)
		}
	}
}

// admit returns 0 if it has started a delivery, or how long room is worth waiting
// for, which is negative if it is not.
func (d *share) admit(now time.Time) time.Duration {
	if len(d.running) >= minShare {
		left := d.running[minShare-1].Add(slowAfter).Sub(now)
		if d.slow || left <= 0 {
			return -1
		}
		if len(d.running) >= d.size {
			return left
		}
	}
	d.running = append(d.running, now)
	return 0
}

func (s *shares) finish(d *share, began time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	i := slices.Index(d.running, began)
	d.running = slices.Delete(d.running, i, i+1)
	if d.slow = time.Since(began) >= slowAfter; d.slow {
		d.size = minShare
	} else {
		d.size = max(d.size, min(d.size+1, d.users))
	}
	close(d.changed)
	d.changed = make(chan struct{})
}

func (s *shares) join(domain string) *share {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.domains == nil {
		s.domains = map[string]*share{}
	}
	if s.domains[domain] == nil {
		s.domains[domain] = &share{size: minShare, changed: make(chan struct{})}
	}
	s.domains[domain].users++
	return s.domains[domain]
}

func (s *shares) leave(domain string, d *share) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if d.users--; d.users == 0 {
		delete(s.domains, domain)
	}
}
