package disk

import (
	"cmp"
	"os"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/mailroot/mailroot/internal/durable"
)

const (
	// minWaste is the free space inside the database above which it is worth a rewrite.
	minWaste = 64 << 20
	// maxLiveSize bounds how much a rewrite copies while everything else waits.
	maxLiveSize = 8 << 20
)

// compactIfWasteful rewrites the database once a flood has drained. bbolt reuses
// free pages but never returns them, and it writes their list with every commit.
func (s *Store) compactIfWasteful() {
	waste := s.reusable()
	if waste < minWaste || time.Now().Before(s.compactAfter) {
		return
	}
	var size int64
	if err := s.view(func(b buckets) error { size = b.tx.Size(); return nil }); err != nil || size-waste > maxLiveSize {
		return
	}
	if s.compact() != nil { // the old file is still whole
		s.compactAfter = time.Now().Add(time.Minute)
	}
}

// reusable returns the size of the free pages inside the database.
func (s *Store) reusable() (size int64) {
	_ = s.use(func(db *bolt.DB) error { // with no database, nothing is reusable
		size = int64(db.Stats().FreeAlloc)
		return nil
	})
	return size
}

func (s *Store) compact() error {
	s.dbMu.Lock()
	defer s.dbMu.Unlock()
	draft, err := s.draftDB(func(db *bolt.DB) error { return bolt.Compact(db, s.db, 0) })
	if err != nil {
		return err
	}
	// Windows cannot replace an open file. Both hold the same records, so a crash may leave either.
	_ = s.db.Close() // every commit was synced
	s.db = nil
	renameErr := os.Rename(draft, s.dbPath())
	return cmp.Or(s.reopen(), renameErr)
}

// reopen opens the database after a compaction. Nothing may be committed to it
// until its name is durable.
func (s *Store) reopen() (err error) {
	if s.db != nil {
		return nil
	}
	if err := durable.SyncDir(s.dir); err != nil {
		return err
	}
	s.db, err = openDB(s.dbPath())
	return err
}
