// Package memory is a store for tests, which lasts as long as the process.
package memory

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/receipt"
	"github.com/mailroot/mailroot/internal/store"
)

// Store implements store.Store. The zero value is empty, and it keeps its
// records when it is closed and opened again.
type Store struct {
	mu        sync.Mutex
	open      bool
	items     map[store.ID]*item
	byID      []*item
	byDue     map[store.Lane][]*item
	claims    store.Claims
	receipts  map[receipt.Key]bool
	suspended map[string]bool
}

type item struct {
	store.Record
	content envelope.Body
}

func compareID(a *item, id store.ID) int { return a.ID.Compare(id) }

func compareDue(a, b *item) int { return cmp.Or(a.Due.Compare(b.Due), a.ID.Compare(b.ID)) }

// Open takes the store for one user.
func (s *Store) Open() (store.Store, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.open {
		return nil, store.ErrInUse
	}
	if s.open = true; s.items == nil {
		s.items, s.byDue = map[store.ID]*item{}, map[store.Lane][]*item{}
		s.receipts, s.suspended = map[receipt.Key]bool{}, map[string]bool{}
	}
	return s, nil
}

// Close implements store.Store.
func (s *Store) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.open = false
	s.claims.Clear()
	return nil
}

// Commit implements store.Store.
func (s *Store) Commit(_ context.Context, change *store.Change) error {
	var added []*item
	for _, a := range change.Add {
		content, err := a.Content.Bytes()
		if err != nil {
			return err
		}
		added = append(added, &item{a.Record, envelope.NewBody(content)})
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.claims.Check(change); err != nil {
		return err
	}
	if change.Receipt != nil {
		if change.Repeat && s.receipts[*change.Receipt] {
			return store.ErrDuplicate
		}
		s.receipts[*change.Receipt] = true
	}
	for _, it := range added {
		if s.items[it.ID] == nil {
			i, _ := slices.BinarySearchFunc(s.byID, it.ID, compareID)
			s.items[it.ID], s.byID = it, slices.Insert(s.byID, i, it)
			s.enterLane(it)
		}
	}
	for _, claim := range change.Update {
		it := s.items[claim.ID]
		s.leaveLane(it)
		it.Record = claim.Record
		s.enterLane(it)
	}
	for _, claim := range change.Remove {
		s.leaveLane(s.items[claim.ID])
		i, _ := slices.BinarySearchFunc(s.byID, claim.ID, compareID)
		s.byID = slices.Delete(s.byID, i, i+1)
		delete(s.items, claim.ID)
	}
	s.claims.Settle(change)
	return nil
}

func (s *Store) enterLane(it *item) {
	it.Due = it.Due.Truncate(time.Microsecond)
	i, _ := slices.BinarySearchFunc(s.byDue[it.Lane], it, compareDue)
	s.byDue[it.Lane] = slices.Insert(s.byDue[it.Lane], i, it)
}

func (s *Store) leaveLane(it *item) {
	i, _ := slices.BinarySearchFunc(s.byDue[it.Lane], it, compareDue)
	s.byDue[it.Lane] = slices.Delete(s.byDue[it.Lane], i, i+1)
}

// Claim implements store.Store.
func (s *Store) Claim(_ context.Context, lane store.Lane, now time.Time, limit int) ([]store.Claim, time.Time, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var claims []store.Claim
	for _, it := range s.byDue[lane] {
		if s.claims.Has(it.ID) {
			continue
		}
		if len(claims) == limit || it.Due.After(now) {
			return claims, it.Due, nil
		}
		claims = append(claims, s.claims.Take(it.Record))
	}
	return claims, time.Time{}, nil
}

// ClaimIDs implements store.Store.
func (s *Store) ClaimIDs(_ context.Context, ids []store.ID) (claims []store.Claim, busy []store.ID, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, id := range ids {
		if s.claims.Has(id) {
			busy = append(busy, id)
		} else if it := s.items[id]; it != nil {
			claims = append(claims, s.claims.Take(it.Record))
		}
	}
	return claims, busy, nil
}

// Release implements store.Store.
func (s *Store) Release(claims ...store.Claim) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.claims.Release(claims)
}

func (s *Store) find(id store.ID) (item, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if it := s.items[id]; it != nil {
		return *it, nil
	}
	return item{}, store.ErrNotFound
}

// Get implements store.Store.
func (s *Store) Get(_ context.Context, id store.ID) (store.Record, error) {
	it, err := s.find(id)
	return it.Record, err
}

// Content implements store.Store.
func (s *Store) Content(_ context.Context, id store.ID) (store.Content, error) {
	it, err := s.find(id)
	return store.Content{Body: it.content, Close: func() {}}, err
}

// Scan implements store.Store.
func (s *Store) Scan(_ context.Context, query store.Query) ([]store.Record, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	i, found := slices.BinarySearchFunc(s.byID, query.After, compareID)
	if found {
		i++
	}
	var records []store.Record
	for ; i < len(s.byID) && len(records) < query.Limit; i++ {
		if query.Matches(s.byID[i].Lane) {
			records = append(records, s.byID[i].Record)
		}
	}
	return records, nil
}

// Lanes implements store.Store.
func (s *Store) Lanes(_ context.Context, now time.Time) ([]store.LaneStats, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var stats []store.LaneStats
	for _, items := range s.byDue {
		for _, it := range items {
			stats = store.Count(stats, it.Record, now)
		}
	}
	return stats, nil
}

// Depth implements store.Store.
func (s *Store) Depth() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.items)
}

// Forget implements store.Store.
func (s *Store) Forget(key receipt.Key) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.receipts, key)
}

// SuspendedHops implements store.Store.
func (s *Store) SuspendedHops(context.Context) ([]string, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.suspended)), nil
}

// SetHopSuspended implements store.Store.
func (s *Store) SetHopSuspended(_ context.Context, hop string, suspended bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if delete(s.suspended, hop); suspended {
		s.suspended[hop] = true
	}
	return nil
}

// NoteDone implements store.Store.
func (s *Store) NoteDone(store.Claim) {}

// Changed implements store.Store.
func (s *Store) Changed() <-chan struct{} { return nil }
