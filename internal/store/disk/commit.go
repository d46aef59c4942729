package disk

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/mailroot/mailroot/internal/receipt"
	"github.com/mailroot/mailroot/internal/store"
)

// A request is one change on its way into a transaction.
type request struct {
	change *store.Change
	// contents has the value of the content bucket for each addition.
	contents [][]byte
	// stored has each updated record and then each removed one, as last committed.
	stored []store.Record

	err        error
	spentFiles []store.ID
}

// Commit implements store.Store. Once a change is handed to a transaction, it
// waits for the outcome even if ctx ends.
//
// Why the change survives a power cut: each large message is synced, and then
// its directory, before the transaction that names it begins. bbolt syncs the
// transaction's pages and then the page that points to them. A file is removed
// only after the transaction that dropped its name, so a crash leaves at worst a
// file that nothing names, for sweepFiles.
func (s *Store) Commit(ctx context.Context, change *store.Change) error {
	r := &request{change: change}
	if err := s.checkClaims(r); err != nil {
		return err
	}
	files, err := s.prepareContents(ctx, r)
	if err == nil {
		<-s.enqueue(r)
		err = r.err
	}
	if err != nil {
		s.removeUnnamed(files)
		return err
	}
	for _, id := range r.spentFiles {
		_ = os.Remove(s.filePath(id)) // if this fails, the next start sweeps it up
	}
	return nil
}

// isDelivery reports whether the change only removes one record, as after NoteDone.
func (r *request) isDelivery() bool {
	return len(r.change.Remove) == 1 && len(r.change.Add)+len(r.change.Update) == 0
}

func (s *Store) checkClaims(r *request) error {
	if len(r.change.Update)+len(r.change.Remove) == 0 {
		return nil
	}
	s.claimsMu.Lock()
	defer s.claimsMu.Unlock()
	for _, claims := range [...][]store.Claim{r.change.Update, r.change.Remove} {
		for _, claim := range claims {
			r.stored = append(r.stored, s.claims.Stored(claim.ID))
		}
	}
	return s.claims.Check(r.change)
}

// transact applies requests in one transaction, and sets the error of each.
func (s *Store) transact(requests []*request, forgotten []receipt.Key) error {
	var depth int64
	err := s.update(func(b buckets) error {
		for _, key := range forgotten {
			if err := b.in(receiptsBucket).Delete(key[:]); err != nil {
				return err
			}
		}
		depth = b.depth()
		for _, r := range requests {
			growth, err := r.apply(b)
			if err != nil {
				return err
			}
			depth += growth
		}
		return b.setNumber(depthKey, depth)
	})
	if err != nil {
		err = fmt.Errorf("write %s: %w", s.dbPath(), err)
		for _, r := range requests {
			r.err = err
		}
		return err
	}
	s.depth.Store(depth)
	return nil
}

// apply makes the change, and returns how many more records there are for it.
// Applying it twice does no harm, as a transaction whose last sync failed may stand.
func (r *request) apply(b buckets) (growth int64, err error) {
	r.err = nil
	if key := r.change.Receipt; key != nil {
		if r.change.Repeat && b.in(receiptsBucket).Get(key[:]) != nil {
			r.err = store.ErrDuplicate
			return 0, nil
		}
		if err := b.in(receiptsBucket).Put(key[:], appendTime(nil, time.Now())); err != nil {
			return 0, err
		}
	}
	for i := range r.change.Add {
		a := &r.change.Add[i]
		if b.has(a.ID) {
			continue
		}
		if err := errors.Join(b.put(a.Record), b.in(contentBucket).Put(a.ID[:], r.contents[i])); err != nil {
			return 0, err
		}
		growth++
	}
	for i, claim := range r.change.Update {
		if err := errors.Join(b.in(dueBucket).Delete(dueKey(r.stored[i])), b.put(claim.Record)); err != nil {
			return 0, err
		}
	}
	for _, stored := range r.stored[len(r.change.Update):] {
		removed, hadFile, err := b.remove(stored)
		if err != nil {
			return 0, err
		}
		if removed {
			growth--
		}
		if hadFile {
			r.spentFiles = append(r.spentFiles, stored.ID)
		}
	}
	return growth, nil
}

// SetHopSuspended implements store.Store.
func (s *Store) SetHopSuspended(_ context.Context, hop string, suspended bool) error {
	return s.update(func(b buckets) error {
		if suspended {
			return b.in(suspendedBucket).Put([]byte(hop), []byte{})
		}
		return b.in(suspendedBucket).Delete([]byte(hop))
	})
}
