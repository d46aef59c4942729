package disk

import (
	"bytes"
	"context"
	"time"

	"github.com/mailroot/mailroot/internal/store"
)

// Claim implements store.Store.
func (s *Store) Claim(_ context.Context, lane store.Lane, now time.Time, limit int) (claims []store.Claim, next time.Time, err error) {
	claims, err = s.claim(func(b buckets, take func(store.Record)) {
		prefix, records, cursor := appendLane(nil, lane), b.in(recordsBucket), b.in(dueBucket).Cursor()
		for key, value := cursor.Seek(prefix); bytes.HasPrefix(key, prefix); key, value = cursor.Next() {
			r, ok := decodeDue(key, value, lane)
			if !ok || s.claims.Has(r.ID) {
				continue
			}
			if limit == 0 || r.Due.After(now) {
				next = r.Due
				return
			}
			full, _ := decodeRecord(r.ID, records.Get(key[len(key)-len(r.ID):]), lane)
			r.Data = bytes.Clone(full.Data)
			take(r)
			limit--
		}
	})
	return claims, next, err
}

// ClaimIDs implements store.Store.
func (s *Store) ClaimIDs(_ context.Context, ids []store.ID) (claims []store.Claim, busy []store.ID, err error) {
	claims, err = s.claim(func(b buckets, take func(store.Record)) {
		for _, id := range ids {
			if s.claims.Has(id) {
				busy = append(busy, id)
			} else if r, found := b.record(id); found {
				take(r)
			}
		}
	})
	return claims, busy, err
}

// claim claims the records that choose takes, or none if it fails.
func (s *Store) claim(choose func(b buckets, take func(store.Record))) ([]store.Claim, error) {
	s.claimsMu.Lock()
	defer s.claimsMu.Unlock()
	var claims []store.Claim
	err := s.view(func(b buckets) error {
		choose(b, func(r store.Record) { claims = append(claims, s.claims.Take(r)) })
		return nil
	})
	if err != nil {
		s.claims.Release(claims)
		return nil, err
	}
	return claims, nil
}

// Release implements store.Store.
func (s *Store) Release(claims ...store.Claim) {
	s.claimsMu.Lock()
	defer s.claimsMu.Unlock()
	s.claims.Release(claims)
}

// Get implements store.Store.
func (s *Store) Get(_ context.Context, id store.ID) (r store.Record, err error) {
	err = s.view(func(b buckets) error {
		var found bool
		if r, found = b.record(id); !found {
			return store.ErrNotFound
		}
		return nil
	})
	return r, err
}

// Scan implements store.Store.
func (s *Store) Scan(_ context.Context, query store.Query) (records []store.Record, err error) {
	err = s.view(func(b buckets) error {
		var r store.Record
		cursor := b.in(recordsBucket).Cursor()
		for key, value := cursor.Seek(append(query.After[:], 0)); key != nil && len(records) < query.Limit; key, value = cursor.Next() {
			if r = b.decode(store.ID(key), value, r.Lane); query.Matches(r.Lane) {
				r.Data = bytes.Clone(r.Data)
				records = append(records, r)
			}
		}
		return nil
	})
	return records, err
}

// Lanes implements store.Store. It reads the whole index, and nothing else.
func (s *Store) Lanes(_ context.Context, now time.Time) (stats []store.LaneStats, err error) {
	err = s.view(func(b buckets) error {
		var lane store.Lane
		return b.in(dueBucket).ForEach(func(key, value []byte) error {
			if r, ok := decodeDue(key, value, lane); ok {
				stats, lane = store.Count(stats, r, now), r.Lane
			}
			return nil
		})
	})
	return stats, err
}

// SuspendedHops implements store.Store.
func (s *Store) SuspendedHops(context.Context) (hops []string, err error) {
	err = s.view(func(b buckets) error {
		return b.in(suspendedBucket).ForEach(func(hop, _ []byte) error {
			hops = append(hops, string(hop))
			return nil
		})
	})
	return hops, err
}
