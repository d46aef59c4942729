// Package claim takes files out of a directory that writers and other takers
// are using at the same time.
//
// A taker opens a file, asks whether a writer still has it, locks it and renames
// it. The lock dies with its process, which is how the file of a crashed taker
// is told from that of a slow one. No link is followed and no file replaced.
package claim

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// The reasons why a file cannot be had, apart from those of the system.
var (
	ErrIrregular = errors.New("not a regular file")
	ErrBusy      = errors.New("in use by a writer or another watcher")
	ErrChanged   = errors.New("changed after it was opened")
)

// An Op is a step that touches the file system.
type Op string

// The steps that a [Hook] sees.
const (
	OpList   Op = "list"
	OpStat   Op = "stat"
	OpOpen   Op = "open"
	OpLock   Op = "lock"
	OpProbe  Op = "probe"
	OpRead   Op = "read"
	OpRename Op = "rename"
	OpRemove Op = "remove"
	OpWrite  Op = "write"
	OpSync   Op = "sync"
)

// A Hook runs before each step, which fails if it returns an error. Tests use it
// to inject faults and to act between two steps.
type Hook func(op Op, name string) error

// A Dir is an open directory. It is safe for concurrent use.
type Dir struct {
	dirHandle
	path   string
	opened fs.FileInfo
	hook   Hook
}

// OpenDir opens the directory at an absolute path, which may be a link. The hook
// may be nil.
func OpenDir(path string, hook Hook) (*Dir, error) {
	d := &Dir{path: path, hook: hook}
	if err := d.openDir(); err != nil {
		return nil, err
	}
	return d, nil
}

// Path returns the path of a file in the directory.
func (d *Dir) Path(name string) string { return d.path + string(filepath.Separator) + name }

// Mode returns the directory's mode when it was opened.
func (d *Dir) Mode() fs.FileMode { return d.opened.Mode() }

// Check fails if the path no longer leads to this directory.
func (d *Dir) Check() error {
	now, err := os.Stat(d.path)
	if err == nil && !os.SameFile(now, d.opened) {
		return fmt.Errorf("%s is now another directory", d.path)
	}
	return err
}

// List calls each with every name in the directory, until it returns false.
func (d *Dir) List(each func(name string) bool) error {
	if err := d.before(OpList, ""); err != nil {
		return err
	}
	listing, err := d.openListing()
	if err != nil {
		return err
	}
	defer listing.Close() //nolint:errcheck // only read
	for {
		names, err := listing.Readdirnames(1024)
		for _, name := range names {
			if !each(name) {
				return nil
			}
		}
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
	}
}

// Stat describes a file. It fails with [ErrIrregular] for anything else, and so
// belongs before [Dir.Open]: merely opening a pipe or a device has effects.
func (d *Dir) Stat(name string) (Info, error) {
	if err := d.before(OpStat, name); err != nil {
		return Info{}, err
	}
	info, err := d.stat(name)
	if err == nil && !info.regular {
		err = ErrIrregular
	}
	return info, d.describe(OpStat, name, err)
}

// Open opens a file without following a link or waiting for anybody.
func (d *Dir) Open(name string) (*File, error) {
	if err := d.before(OpOpen, name); err != nil {
		return nil, err
	}
	f := &File{dir: d, name: name}
	err := f.open()
	if err != nil {
		return nil, d.describe(OpOpen, name, err)
	}
	if f.info, err = f.stat(); err == nil && !f.info.regular {
		err = ErrIrregular
	}
	if err != nil {
		f.Close()
		return nil, d.describe(OpOpen, name, err)
	}
	return f, nil
}

// Sync makes the renames and removals so far durable.
func (d *Dir) Sync() error {
	if err := d.before(OpSync, ""); err != nil {
		return err
	}
	return d.sync()
}

func (d *Dir) before(op Op, name string) error {
	if d.hook == nil {
		return nil
	}
	return d.describe(op, name, d.hook(op, name))
}

func (d *Dir) describe(op Op, name string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: string(op), Path: d.Path(name), Err: err}
}
