package disk

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/internal/receipt"
	"github.com/mailroot/mailroot/internal/store"
	"github.com/mailroot/mailroot/internal/store/storetest"
)

var lane = store.Lane{State: "ready", Hop: "a"}

func TestSuite(t *testing.T) {
	storetest.Run(t, func(t *testing.T) store.Handle {
		dir := t.TempDir()
		return store.NewHandle(func() (store.Store, error) { return Open(dir, 0) })
	})
}

// with opens the store in dir for the length of use.
func with(t *testing.T, dir string, use func(*Store)) {
	t.Helper()
	s, err := Open(dir, 0)
	mailtest.Must(t, err)
	defer func() { mailtest.Must(t, s.Close()) }()
	use(s)
}

func add(t *testing.T, s *Store, sizes ...int) []store.ID {
	t.Helper()
	var change store.Change
	var ids []store.ID
	for i, size := range sizes {
		change.Add = append(change.Add, storetest.Addition(lane, time.Now(), size))
		ids = append(ids, change.Add[i].ID)
	}
	mailtest.Must(t, s.Commit(t.Context(), &change))
	return ids
}

func remove(t *testing.T, s *Store, ids []store.ID) {
	t.Helper()
	claims, _, err := s.ClaimIDs(t.Context(), ids)
	mailtest.Must(t, errors.Join(err, s.Commit(t.Context(), &store.Change{Remove: claims})))
}

func TestOnlyOneProcessOpensIt(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	with(t, dir, func(*Store) {
		if _, err := Open(dir, 0); !errors.Is(err, store.ErrInUse) {
			t.Errorf("got %v", err)
		}
	})
}

func TestANewerFormatIsRefused(t *testing.T) {
	dir := t.TempDir()
	with(t, dir, func(s *Store) {
		mailtest.Must(t, s.update(func(b buckets) error { return b.setNumber(versionKey, formatVersion+1) }))
	})
	if _, err := Open(dir, 0); !errors.Is(err, store.ErrTooNew) || !strings.Contains(err.Error(), "format 2") {
		t.Errorf("got %v", err)
	}
}

func TestAForeignFileIsRefusedAndKept(t *testing.T) {
	dir, junk := t.TempDir(), strings.Repeat("not a database ", 10_000)
	mailtest.Must(t, os.WriteFile(filepath.Join(dir, dbName), []byte(junk), 0o600))
	_, err := Open(dir, 0)
	if kept, _ := os.ReadFile(filepath.Join(dir, dbName)); err == nil || string(kept) != junk {
		t.Errorf("got %v, leaving %d bytes", err, len(kept))
	}
}

func TestARemovalThatWasOnlyNotedHoldsAfterARestart(t *testing.T) {
	dir := t.TempDir()
	var ids []store.ID
	with(t, dir, func(s *Store) {
		ids = add(t, s, 10, 10)
		s.done.note(ids[0])
	})
	with(t, dir, func(s *Store) {
		records, err := s.Scan(t.Context(), store.Query{Limit: 9})
		if err != nil || len(records) != 1 || records[0].ID != ids[1] || s.Depth() != 1 {
			t.Errorf("got %v, %v, depth %d", records, err, s.Depth())
		}
	})
}

func TestFilesLastAsLongAsTheirRecords(t *testing.T) {
	with(t, t.TempDir(), func(s *Store) {
		ids := add(t, s, 1<<20, 1<<20)
		remove(t, s, ids[:1])
		mailtest.Must(t, os.WriteFile(s.filePath(store.NewID()), []byte("orphan"), 0o600))
		s.sweepFiles(store.NewID())
		if files, _ := os.ReadDir(s.filesDir()); len(files) != 1 || files[0].Name() != ids[1].String() {
			t.Errorf("left %v", files)
		}
	})
}

func TestDamageIsFound(t *testing.T) {
	with(t, t.TempDir(), func(s *Store) {
		ids := add(t, s, 100, 1<<20, 1<<20, 1<<20, 100)
		flip := func(bucket string, id store.ID, at int) error {
			return s.update(func(b buckets) error {
				value := append([]byte(nil), b.in(bucket).Get(id[:])...)
				value[at] ^= 1
				return b.in(bucket).Put(id[:], value)
			})
		}
		mailtest.Must(t, errors.Join(flip(contentBucket, ids[0], 50), os.Remove(s.filePath(ids[1])), os.Truncate(s.filePath(ids[2]), 9),
			os.WriteFile(s.filePath(ids[3]), make([]byte, 1<<20), 0o600), flip(recordsBucket, ids[4], 0)))
		for i, id := range ids[:4] {
			if _, err := s.Content(t.Context(), id); !errors.Is(err, store.ErrDamaged) {
				t.Errorf("content %d: %v", i, err)
			}
		}
		remove(t, s, ids)
		if lanes, err := s.Lanes(t.Context(), time.Now()); err != nil || len(lanes) != 0 {
			t.Errorf("the index still has %v, %v", lanes, err)
		}
	})
}

func TestSpaceIsReusedAndThenGivenBack(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	used := func(s *Store) (size int64) {
		mailtest.Must(t, s.view(func(b buckets) error { size = b.tx.Size(); return nil }))
		return size
	}
	sizes := func(n int) (sizes []int) {
		for range n {
			sizes = append(sizes, maxInlineSize)
		}
		return sizes
	}
	var kept []store.ID
	with(t, dir, func(s *Store) {
		kept = add(t, s, 100)
		for range 20 {
			remove(t, s, add(t, s, sizes(8)...))
		}
		if size := used(s); size > 3<<20 {
			t.Errorf("10 MiB passing through took %d bytes", size)
		}
		remove(t, s, add(t, s, sizes(minWaste/maxInlineSize)...))
		kept = append(kept, add(t, s, 100)...)
	})
	with(t, dir, func(s *Store) {
		if size := used(s); size > 1<<20 || s.Depth() != len(kept) {
			t.Errorf("%d messages take %d bytes after a flood", s.Depth(), size)
		}
		for _, id := range kept {
			_, err := s.Content(t.Context(), id)
			mailtest.Must(t, err)
		}
	})
}

func TestTheReserveStopsOnlyNewMail(t *testing.T) {
	with(t, t.TempDir(), func(s *Store) {
		claims, _, err := s.ClaimIDs(t.Context(), add(t, s, 10))
		mailtest.Must(t, err)
		s.space.reserve = 1 << 61
		s.space.allowance.Store(0)
		change := &store.Change{Add: []store.Addition{storetest.Addition(lane, time.Now(), 10)}}
		if err := s.Commit(t.Context(), change); err == nil || !strings.Contains(err.Error(), "is full") {
			t.Errorf("got %v", err)
		}
		change.Remove = claims
		mailtest.Must(t, s.Commit(t.Context(), change))
	})
}

func TestOldReceiptsAreDropped(t *testing.T) {
	dir, old, young := t.TempDir(), receipt.Key{1}, receipt.Key{2}
	with(t, dir, func(s *Store) {
		mailtest.Must(t, s.update(func(b buckets) error {
			return errors.Join(b.in(receiptsBucket).Put(young[:], appendTime(nil, time.Now())),
				b.in(receiptsBucket).Put(old[:], appendTime(nil, time.Now().Add(-store.ReceiptLifetime-time.Hour))))
		}))
	})
	with(t, dir, func(s *Store) {
		mailtest.Must(t, s.Commit(t.Context(), &store.Change{Receipt: &old, Repeat: true}))
		if err := s.Commit(t.Context(), &store.Change{Receipt: &young, Repeat: true}); !errors.Is(err, store.ErrDuplicate) {
			t.Errorf("got %v", err)
		}
	})
}
