package claim

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/mailroot/mailroot/internal/charset"
)

var errReplaced = fmt.Errorf("%w: the name is now another file's", ErrChanged)

// A File is an open regular file in a [Dir]. Only ReadAt is safe for concurrent use.
type File struct {
	fileHandle
	dir  *Dir
	name string
	info Info

	// A reader that outlives Close must get an error, not the mail of whoever was
	// given the same descriptor next.
	closing sync.RWMutex
	closed  bool
}

// Name returns the file's present name in its directory.
func (f *File) Name() string { return f.name }

// Info describes the file as it was opened, or last verified.
func (f *File) Info() Info { return f.info }

// Writers says whether anyone has a file open for writing.
type Writers int

// The answers of [File.Writers].
const (
	UnknownWriters Writers = iota
	NoWriters
	SomeWriters
)

// Writers asks the system whether the file is open for writing.
func (f *File) Writers() Writers {
	if f.dir.before(OpProbe, f.name) != nil {
		return UnknownWriters
	}
	return f.writers()
}

// Lock keeps other takers away until Close, or fails with [ErrBusy]. One of them
// may have dealt with the file since it was opened, so [File.Rename] or
// [File.Adopt] must follow.
func (f *File) Lock() error {
	if err := f.dir.before(OpLock, f.name); err != nil {
		return err
	}
	return f.dir.describe(OpLock, f.name, f.lock())
}

// ReadAt implements io.ReaderAt.
func (f *File) ReadAt(p []byte, offset int64) (int, error) {
	f.closing.RLock()
	defer f.closing.RUnlock()
	if f.closed {
		return 0, fs.ErrClosed
	}
	if err := f.dir.before(OpRead, ""); err != nil {
		return 0, err
	}
	return f.readAt(p, offset)
}

// Rename gives the file the name base+ext, or base+datetime+ext if that is taken,
// and then checks it as [File.Verify] does. After an error, [File.Name] tells
// whether it was renamed.
func (f *File) Rename(base, ext string) error {
	old := f.name
	renamed, err := f.renameToFree(old, base, ext)
	if err != nil {
		return err
	}
	f.name = renamed
	if err = f.Verify(); errors.Is(err, errReplaced) {
		// A writer put a new file in place of ours. It gets its name back; failing that it
		// stays under the new one, where it is found like the claim of a crashed taker.
		oldExt := filepath.Ext(old)
		_, _ = f.renameToFree(renamed, strings.TrimSuffix(old, oldExt), oldExt)
		f.name = old
	}
	return err
}

// Adopt claims the file under the name that it has, which leaves its identity as
// it is. Like Rename, it fails where the file could not be removed afterwards.
func (f *File) Adopt() error {
	if err := f.Verify(); err != nil {
		return err
	}
	return f.dir.describe(OpRename, f.name, f.removable())
}

// Verify fails with [ErrChanged] if the file was written to or its name is now
// another's, and with [ErrBusy] if a writer has opened it.
func (f *File) Verify() error {
	writers := f.Writers() // first, so that one who closes between the two steps is still noticed
	if err := f.dir.before(OpStat, f.name); err != nil {
		return err
	}
	now, err := f.statName(f.name)
	switch {
	case err != nil:
	case !f.is(now):
		err = errReplaced
	case now.Stamp != f.info.Stamp:
		err = ErrChanged
	case writers == SomeWriters:
		err = ErrBusy
	default:
		f.info = now
	}
	return f.dir.describe(OpStat, f.name, err)
}

func (f *File) is(other Info) bool {
	if other.Inode == f.info.Inode {
		return true
	}
	own, err := f.stat() // some file systems give a file a new number when it is renamed
	return err == nil && own.Inode == other.Inode
}

// Remove deletes the file if it passes [File.Verify]. The deletion is durable
// after Close and [Dir.Sync].
func (f *File) Remove() error {
	if err := f.dir.before(OpRemove, f.name); err != nil {
		return err
	}
	if err := f.Verify(); err != nil {
		return err
	}
	return f.dir.describe(OpRemove, f.name, f.remove())
}

// Close lets go of the file.
func (f *File) Close() {
	f.closing.Lock()
	defer f.closing.Unlock()
	if !f.closed {
		f.closed = true
		f.close()
	}
}

func (f *File) renameToFree(from, base, ext string) (string, error) {
	const maxTries, minLength = 1000, 64
	maxLength, suffix := 255, ext
	var err error
	for try := range maxTries {
		name := charset.Truncate(base, maxLength-len(suffix)) + suffix
		switch err = f.renameOnce(from, name); {
		case err == nil:
			return name, nil
		case errors.Is(err, fs.ErrExist):
			suffix = collisionSuffix(try) + ext
		case errors.Is(err, syscall.ENAMETOOLONG) && maxLength > minLength:
			maxLength /= 2 // encrypted file systems allow less
		default:
			return "", err
		}
	}
	return "", err
}

func (f *File) renameOnce(from, to string) error {
	if err := f.dir.before(OpRename, from); err != nil {
		return err
	}
	return f.dir.describe(OpRename, from, f.rename(from, to))
}

// collisionSuffix is the time to the millisecond, and from the second try a count.
func collisionSuffix(try int) string {
	suffix := strings.Replace(time.Now().UTC().Format("20060102150405.000"), ".", "", 1)
	if try > 0 {
		suffix += "-" + strconv.Itoa(try)
	}
	return suffix
}
