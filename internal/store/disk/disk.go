// Package disk is the store for one machine: a bbolt database, with large
// messages in files beside it. format.go describes what is stored.
package disk

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/mailroot/mailroot/internal/durable"
	"github.com/mailroot/mailroot/internal/receipt"
	"github.com/mailroot/mailroot/internal/store"
	"github.com/mailroot/mailroot/internal/wake"
)

// Store implements store.Store.
type Store struct {
	dir     string
	lock    *os.File
	done    *doneRing
	depth   atomic.Int64
	trimmed atomic.Int64 // when, in Unix nanoseconds
	space   space

	dbMu         sync.RWMutex // held for writing only while the file is replaced
	db           *bolt.DB     // nil if it could not be opened again after that
	compactAfter time.Time

	// claimsMu is taken before a transaction that claims begins. Claims end only
	// after their commit, so that transaction cannot see a record as it was before
	// a change and also find it unclaimed.
	claimsMu sync.Mutex
	claims   store.Claims

	pendingMu sync.Mutex
	pending   *group
	forgotten []receipt.Key

	wake       wake.Signal
	closing    chan struct{}
	background sync.WaitGroup
}

// Open opens the store in dir, making it if it is missing. New mail is refused
// when it would leave less than minFreeSpace; 0 is a default that
// suits the size of the disk, and a negative value means no reserve.
func Open(dir string, minFreeSpace int64) (*Store, error) {
	s := &Store{dir: dir, wake: wake.NewSignal(), closing: make(chan struct{})}
	s.space.reserve = minFreeSpace
	if err := s.open(); err != nil {
		return nil, errors.Join(fmt.Errorf("open queue in %s: %w", dir, err), s.closeFiles())
	}
	opened := store.NewID()
	s.background.Go(s.commitLoop)
	s.background.Go(func() { s.sweepFiles(opened) })
	return s, nil
}

func (s *Store) open() (err error) {
	if err := durable.MkdirAll(s.dir, 0o700); err != nil {
		return err
	}
	if s.lock, err = lock(filepath.Join(s.dir, lockName)); err != nil {
		return err
	}
	if _, err := os.Stat(s.dbPath()); errors.Is(err, fs.ErrNotExist) {
		if err := s.create(); err != nil {
			return err
		}
	}
	if s.db, err = openDB(s.dbPath()); err != nil {
		return err
	}
	if err := s.view(checkVersion); err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Join(s.dir, filesName), 0o700); err != nil {
		return err
	}
	// Synced at every start, as an earlier one may have died between a rename and its sync.
	if err := durable.SyncDir(s.dir); err != nil {
		return err
	}
	if s.done, err = openDoneRing(filepath.Join(s.dir, doneName)); err != nil {
		return err
	}
	return s.recover()
}

func (s *Store) dbPath() string { return filepath.Join(s.dir, dbName) }

// create makes the database under another name, so that a crash cannot leave
// half of one in place.
func (s *Store) create() error {
	draft, err := s.draftDB(func(db *bolt.DB) error { return db.Update(createBuckets) })
	if err != nil {
		return err
	}
	return durable.Rename(draft, s.dbPath())
}

func (s *Store) draftDB(fill func(*bolt.DB) error) (path string, err error) {
	path = filepath.Join(s.dir, draftName)
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", err
	}
	db, err := openDB(path)
	if err == nil {
		err = errors.Join(guard(func() error { return fill(db) }), db.Close())
	}
	if err != nil {
		_ = os.Remove(path) // the next draft replaces it anyway
	}
	return path, err
}

func openDB(path string) (db *bolt.DB, err error) {
	options := &bolt.Options{PageSize: pageSize, FreelistType: bolt.FreelistMapType, Timeout: lockPatience}
	if runtime.GOOS != "windows" && strconv.IntSize == 64 { // on Windows the file would be as large as the map
		options.InitialMmapSize = 256 << 20 // growing the map stalls every reader
	}
	err = guard(func() error {
		if db, err = bolt.Open(path, 0o600, options); err == nil {
			db.AllocSize = growthStep
		}
		return err
	})
	return db, err
}

// recover finishes what a killed process left undone. Usually that is nothing,
// and then it does not write, so that a queue on a full disk still opens.
func (s *Store) recover() error {
	done, err := s.done.read()
	if err != nil {
		return err
	}
	var delivered []store.Record
	err = s.view(func(b buckets) error {
		s.depth.Store(b.depth())
		s.forgotten = b.receiptsBefore(time.Now().Add(-store.ReceiptLifetime))
		for _, id := range done {
			if r, found := b.record(id); found {
				delivered = append(delivered, r)
			}
		}
		return nil
	})
	if err != nil || len(delivered) == 0 {
		return err
	}
	change := &store.Change{}
	for _, r := range delivered {
		change.Remove = append(change.Remove, s.claims.Take(r))
	}
	// If this fails they stay claimed, which keeps them from being sent again.
	s.pending = newGroup()
	s.pending.requests = []*request{{change: change, stored: delivered}}
	s.commitPending()
	return nil
}

func (s *Store) view(read func(buckets) error) error {
	return s.use(func(db *bolt.DB) error {
		return db.View(func(tx *bolt.Tx) error {
			defer s.trim(tx)
			return read(buckets{tx})
		})
	})
}

func (s *Store) update(write func(buckets) error) error {
	return s.use(func(db *bolt.DB) error {
		return db.Update(func(tx *bolt.Tx) error { return write(buckets{tx}) })
	})
}

func (s *Store) use(f func(*bolt.DB) error) error {
	s.dbMu.RLock()
	for s.db == nil {
		s.dbMu.RUnlock()
		s.dbMu.Lock()
		err := s.reopen()
		s.dbMu.Unlock()
		if err != nil {
			return err
		}
		s.dbMu.RLock()
	}
	defer s.dbMu.RUnlock()
	return guard(func() error { return f(s.db) })
}

// guard makes an error of the panic or fault with which bbolt meets a corrupt
// page, so that the host lives on.
func guard(use func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%s is corrupt: %v", dbName, cause)
		}
	}()
	return use()
}

// Depth implements store.Store.
func (s *Store) Depth() int { return int(s.depth.Load()) }

// Changed implements store.Store.
func (s *Store) Changed() <-chan struct{} { return nil }

// Close implements store.Store.
func (s *Store) Close() error {
	close(s.closing)
	s.background.Wait()
	return s.closeFiles()
}

func (s *Store) closeFiles() error {
	var errs []error
	if s.db != nil {
		errs = append(errs, s.db.Close())
	}
	if s.done != nil {
		errs = append(errs, s.done.file.Close())
	}
	if s.lock != nil {
		errs = append(errs, s.lock.Close())
	}
	return errors.Join(errs...)
}
