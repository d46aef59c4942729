// Package durable changes files so that the change survives a power cut.
package durable

import (
	"bufio"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
)

// Create writes content to a new file and syncs it, leaving no file on failure.
// The file's name is not durable until its directory is synced.
func Create(path string, perm fs.FileMode, content func(io.Writer) error) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, perm)
	if err != nil {
		return err
	}
	buffered := bufio.NewWriterSize(file, 32<<10)
	if err = content(buffered); err == nil {
		err = buffered.Flush()
	}
	if err == nil {
		err = file.Sync()
	}
	if err = errors.Join(err, file.Close()); err != nil {
		_ = os.Remove(path) // the first error is the one to report
	}
	return err
}

// Publish writes content to draft and renames it to path, so that a reader sees
// all of it or nothing, even after a power cut. It fails with fs.ErrExist rather
// than replace a file. If only the last step fails, the file stays.
func Publish(draft, path string, perm fs.FileMode, content func(io.Writer) error) error {
	return publish(draft, path, perm, content, Rename)
}

// Replace is like Publish, but takes the place of any file at path.
func Replace(draft, path string, perm fs.FileMode, content func(io.Writer) error) error {
	return publish(draft, path, perm, content, os.Rename)
}

func publish(draft, path string, perm fs.FileMode, content func(io.Writer) error, rename func(from, to string) error) error {
	// The data is synced before the rename, or a crash could leave the name on an empty file.
	if err := Create(draft, perm, content); err != nil {
		return err
	}
	if err := rename(draft, path); err != nil {
		_ = os.Remove(draft) // the first error is the one to report
		return err
	}
	return SyncDir(filepath.Dir(path))
}

// MkdirAll is os.MkdirAll, with each new directory's name synced.
func MkdirAll(dir string, perm fs.FileMode) error {
	dir = filepath.Clean(dir)
	parent := filepath.Dir(dir)
	err := os.Mkdir(dir, perm)
	if errors.Is(err, fs.ErrNotExist) && parent != dir {
		// Parents can be entered by all, so that a private directory does not hide its siblings.
		if err := MkdirAll(parent, perm|0o755); err != nil {
			return err
		}
		err = os.Mkdir(dir, perm)
	}
	if err == nil {
		return SyncDir(parent)
	}
	if info, statErr := os.Stat(dir); statErr == nil && info.IsDir() {
		return nil
	}
	return err
}

// SyncDir makes the creations, renames and removals in dir durable.
func SyncDir(dir string) error {
	if runtime.GOOS == "windows" {
		return nil // it cannot sync a directory; Rename writes through instead
	}
	file, err := os.Open(dir)
	if err != nil {
		return err
	}
	err = file.Sync()
	if errors.Is(err, syscall.EINVAL) || errors.Is(err, errors.ErrUnsupported) {
		err = nil // network file systems, whose servers order these changes themselves
	}
	return errors.Join(err, file.Close())
}
