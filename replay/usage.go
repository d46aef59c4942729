package replay

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/mailroot/mailroot/envelope"
)

const (
	// A count this old is made again, to see what others have added.
	recountInterval = time.Minute
	// A directory that seems full is counted again at once, unless it has so many
	// files that counting would take all the time.
	manyFiles       = 1000
	manyFilesPause  = time.Second
	abandonedDrafts = 24 * time.Hour
)

// usage tracks how full a drop directory is. Between counts it errs on the high
// side, as it sees no file leave.
type usage struct {
	mu       sync.Mutex
	counted  time.Time
	files    int
	saved    int64
	reserved int64 // for files that are being written
}

// reserve makes room for a file, after which settle must be called.
func (u *usage) reserve(dir string, quota, size int64) error {
	if quota > 0 && size > quota {
		// Smaller messages still fit, so the directory is not unavailable.
		return &envelope.Status{Code: 452, Enhanced: "4.3.1",
			Text: fmt.Sprintf("The message takes %d bytes, more than the whole quota of %d: raise Quota", size, quota)}
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	full := func() bool { return quota > 0 && u.saved+u.reserved+size > quota }
	age := time.Since(u.counted)
	if u.counted.IsZero() || quota > 0 && age >= recountInterval || full() && (u.files < manyFiles || age >= manyFilesPause) {
		// Without a quota the count only sweeps, and a directory need not be readable.
		if err := u.count(dir, quota > 0); err != nil && quota > 0 {
			u.counted = time.Time{}
			return fmt.Errorf("%w: %w", envelope.ErrUnavailable, err)
		}
	}
	if full() {
		return fmt.Errorf("%w: the quota of %d bytes is full: collect its files or raise Quota", envelope.ErrUnavailable, quota)
	}
	u.reserved += size
	return nil
}

func (u *usage) settle(size int64, saved bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.reserved -= size; saved {
		u.saved += size
	}
}

// count sums the files in dir, and removes drafts that a crash left there.
func (u *usage) count(dir string, measure bool) error {
	u.counted, u.files, u.saved = time.Now(), 0, 0
	list, err := os.Open(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer func() { _ = list.Close() }() // it was only read
	for {
		entries, err := list.ReadDir(512)
		for _, entry := range entries {
			u.note(dir, entry, measure)
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

func (u *usage) note(dir string, entry fs.DirEntry, measure bool) {
	draft := strings.HasPrefix(entry.Name(), ".") && strings.HasSuffix(entry.Name(), draftSuffix)
	if !entry.Type().IsRegular() || !draft && !measure {
		return
	}
	switch info, err := entry.Info(); {
	case err != nil: // it has just been collected
	case !draft:
		u.files++
		u.saved += info.Size()
	case time.Since(info.ModTime()) > abandonedDrafts:
		removeDraft(filepath.Join(dir, entry.Name()))
	}
}

// removeDraft may fail, which leaves the draft to a later count.
func removeDraft(path string) { _ = os.Remove(path) }
