package queue

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/store"
	"github.com/mailroot/mailroot/internal/wake"
)

const (
	// inFlightPatience is how long a verb waits for deliveries under way.
	inFlightPatience = 10 * time.Second
	inFlightPoll     = 20 * time.Millisecond
)

// A Result says what a verb did, or with Filter.DryRun what it would do.
type Result struct {
	// Changed counts the entries that it acted on.
	Changed int
	// Skipped counts those that matched, but in a state that the verb is not for.
	Skipped int
	// InFlight counts those that were still being delivered or processed after a
	// wait of 10 s. Nothing was done to them.
	InFlight int
}

// A verb is one way for an operator to change items.
type verb struct {
	// states are those that it acts on, StateReady standing for StateRetry too.
	// Nil means all, and damaged items as well.
	states []State
	// destructive verbs need an explicit filter.
	destructive bool
	// needsScreened passes over items that have not been through the whole pipeline.
	needsScreened bool
	// needsContent gives act the message, unless it is damaged.
	needsContent bool
	act          func(*plan, openItem) error
}

func (v verb) appliesTo(it *item) bool {
	return v.states == nil || !it.undecodable && slices.Contains(v.states, it.state()) && (it.screened || !v.needsScreened)
}

// A steering is one run of a verb. It claims each item, as a delivery does, so
// the two can never meet.
type steering struct {
	q *Queue
	*matcher
	verb
	began  store.ID
	busy   []store.ID
	result Result
	heirs
}

func (q *Queue) steer(ctx context.Context, f Filter, v verb) (Result, error) {
	if err := f.checkExplicit(); err != nil && v.destructive {
		return Result{}, err
	}
	s := &steering{q: q, verb: v, began: store.NewID(), heirs: newHeirs()}
	err := q.inspect(f, func(m *matcher) error {
		s.matcher = m
		return s.run(ctx)
	})
	s.result.InFlight = len(s.busy)
	return s.result, err
}

func (s *steering) run(ctx context.Context) error {
	query := s.query()
	var giveUp time.Time
	for {
		// After a wait this goes on from where it was.
		if err := s.pass(ctx, query, s.isNew); err != nil {
			return err
		}
		if after, look := s.takeLead(); look {
			again := *query
			again.After = after
			if err := s.pass(ctx, &again, s.isNewHeir); err != nil {
				return err
			}
		}
		if giveUp.IsZero() {
			giveUp = time.Now().Add(inFlightPatience)
		}
		if len(s.busy) == 0 || time.Now().After(giveUp) {
			return nil
		}
		if !wake.Sleep(ctx, inFlightPoll) {
			return ctx.Err()
		}
		busy := s.busy
		s.busy = nil
		if err := s.apply(ctx, busy); err != nil {
			return err
		}
	}
}

// pass acts on the rest of query's records, as far as they are wanted and match.
func (s *steering) pass(ctx context.Context, query *store.Query, wanted func(*item) bool) error {
	for records, err := range s.q.pages(ctx, query) {
		if err == nil {
			err = s.apply(ctx, s.choose(records, wanted))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// choose returns the records to act on, and counts those that it will not.
func (s *steering) choose(records []store.Record, wanted func(*item) bool) (ids []store.ID) {
	now := time.Now()
	for _, record := range records {
		it := decode(store.Claim{Record: record})
		switch {
		case !s.matches(it) || s.cameLater(it, now) || !wanted(it):
		case !s.appliesTo(it):
			s.result.Skipped++
		case s.DryRun:
			s.result.Changed++
		default:
			ids = append(ids, it.ID)
			s.watch(it)
		}
	}
	return ids
}

// cameLater is true of new mail, and of what the verb itself has caused: its
// reports, and the results of what it resubmitted.
func (s *steering) cameLater(it *item, now time.Time) bool {
	return it.ID.Compare(s.began) > 0 && !it.started.Before(s.now.Truncate(time.Microsecond)) && !it.started.After(now)
}

func (s *steering) apply(ctx context.Context, ids []store.ID) error {
	batch := scanPage
	if s.needsContent {
		batch = 64 // each may hold a file open
	}
	for ids := range slices.Chunk(ids, batch) {
		claims, busy, err := s.q.store.ClaimIDs(ctx, ids)
		if s.busy = append(s.busy, busy...); err == nil {
			s.noteClaims(ids, claims, busy)
			err = s.applyToClaims(ctx, claims)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *steering) applyToClaims(ctx context.Context, claims []store.Claim) error {
	defer s.q.release(claims...)
	p, changed := s.q.newPlan(), 0
	for _, claim := range claims {
		it := openItem{item: decode(claim)}
		if !s.stillMatches(it.item) || !s.appliesTo(it.item) {
			continue
		}
		if s.needsContent {
			opened, err := s.q.open(ctx, it.item)
			if err == nil {
				it = opened
				defer opened.close()
			} else if !errors.Is(err, store.ErrDamaged) {
				return err
			}
		}
		if err := s.act(p, it); err != nil {
			return err
		}
		changed++
	}
	if changed == 0 {
		return nil
	}
	for i := range p.events {
		p.events[i].Stage = envelope.StageAdmin
	}
	if err := p.commit(ctx); err != nil {
		return err
	}
	s.result.Changed += changed
	return nil
}

// stillMatches lets an item through that was ready, and whose attempt has failed since.
func (s *steering) stillMatches(it *item) bool {
	asReady := *it
	asReady.Due = s.now
	return s.matches(it) || s.matches(&asReady)
}
