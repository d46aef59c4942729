package queue

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/mailroot/mailroot/internal/store"
)

// A Tally counts entries.
type Tally struct {
	Count  int
	States map[State]int
	// Oldest is when the oldest of them was queued, or zero if there is none.
	Oldest time.Time
}

func (t *Tally) add(state State, count int, queued time.Time) {
	if count == 0 {
		return
	}
	if t.Count == 0 {
		t.States, t.Oldest = map[State]int{}, queued
	}
	t.Count += count
	t.States[state] += count
	t.Oldest = earlier(t.Oldest, queued)
}

// A Summary is the queue at a glance.
type Summary struct {
	Tally
	// Hops has every hop that is configured, suspended or has entries, by name.
	Hops []HopSummary
}

// A HopSummary is one hop at a glance. Sending and Down are what this process
// sees, whatever the filter.
type HopSummary struct {
	Name string
	Tally
	Suspended bool
	// Sending is the number of deliveries under way.
	Sending int
	// Down says that the hop is backed off as a whole, until NextAttempt.
	Down        bool
	NextAttempt time.Time
	// LastError is why the hop is down, or else the failure of a waiting entry.
	LastError string
}

// Summarize counts the entries that f chooses. With no condition but States and
// Hop it reads only an index, and is quick even on a deep queue.
func (q *Queue) Summarize(ctx context.Context, f Filter) (Summary, error) {
	s := summarizer{q: q, hops: map[string]*HopSummary{}}
	err := q.inspect(f, func(m *matcher) error {
		count := s.countLanes
		if f.looksInside() {
			count = s.countItems
		}
		if err := count(ctx, m); err != nil {
			return err
		}
		return s.addHealth(ctx)
	})
	if err != nil {
		return Summary{}, err
	}
	for _, name := range slices.Sorted(maps.Keys(s.hops)) {
		if f.Hop == "" || f.Hop == name {
			s.Hops = append(s.Hops, *s.hops[name])
		}
	}
	return s.Summary, nil
}

type summarizer struct {
	Summary
	q    *Queue
	hops map[string]*HopSummary
}

func (s *summarizer) hop(name string) *HopSummary {
	if s.hops[name] == nil {
		s.hops[name] = &HopSummary{Name: name}
	}
	return s.hops[name]
}

func (s *summarizer) count(state State, hop string, count int, queued time.Time, lastError string) {
	if s.add(state, count, queued); hop != "" {
		h := s.hop(hop)
		h.add(state, count, queued)
		h.LastError = cmp.Or(lastError, h.LastError)
	}
}

func (s *summarizer) countItems(ctx context.Context, m *matcher) error {
	for it, err := range s.q.matching(ctx, m, m.query()) {
		if err != nil {
			return err
		}
		s.count(it.stateAt(time.Now()), it.Lane.Hop, 1, it.Queued, it.why())
	}
	return nil
}

func (s *summarizer) countLanes(ctx context.Context, m *matcher) error {
	lanes, err := s.q.store.Lanes(ctx, m.now)
	for _, stats := range lanes {
		counts := map[State]int{State(stats.Lane.State): stats.Count}
		var lastError string
		if State(stats.Lane.State) == StateReady {
			counts[StateReady], counts[StateRetry] = stats.Count-stats.Waiting, stats.Waiting
			if record, err := s.q.store.Get(ctx, stats.Latest); err == nil { // it may just have been delivered
				lastError = decode(store.Claim{Record: record}).why()
			}
		}
		for state, count := range counts {
			if m.matchesLane(state, stats.Lane.Hop) {
				s.count(state, stats.Lane.Hop, count, stats.Oldest, lastError)
			}
		}
	}
	return err
}

func (s *summarizer) addHealth(ctx context.Context) error {
	for name, h := range s.q.hops {
		summary := s.hop(name)
		summary.Sending = len(h.sending)
		if health := h.health(); health.outage != nil {
			summary.Down, summary.NextAttempt, summary.LastError = true, health.downUntil, health.outage.Error()
		}
	}
	suspended, err := s.q.store.SuspendedHops(ctx)
	for _, name := range suspended {
		s.hop(name).Suspended = true
	}
	return err
}
