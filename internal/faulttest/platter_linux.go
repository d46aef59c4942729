//go:build amd64 || arm64

package faulttest

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/mailroot/mailroot/internal/mailtest"
)

// A Platter is a disk that keeps nothing it was not made to: each file as of its
// last sync, under the names that its directory had at its own last sync.
type Platter struct {
	t     testing.TB
	files map[inode][]byte
	dirs  map[inode]map[string]entry
}

type inode uint64

type entry struct {
	inode inode
	isDir bool
}

// NewPlatter returns a disk on which nothing has been synced.
func NewPlatter(t testing.TB) *Platter {
	return &Platter{t: t, files: map[inode][]byte{}, dirs: map[inode]map[string]entry{}}
}

// pin identifies a file, and keeps it open so that its number is not used again.
func (p *Platter) pin(path string) (entry, bool) {
	file, err := os.Open(path)
	if errors.Is(err, os.ErrNotExist) {
		return entry{}, false
	}
	mailtest.Must(p.t, err)
	p.t.Cleanup(func() { _ = file.Close() })
	info, err := file.Stat()
	mailtest.Must(p.t, err)
	return entry{inode(info.Sys().(*syscall.Stat_t).Ino), info.IsDir()}, true
}

// Sync makes a file or directory durable as it is now.
func (p *Platter) Sync(path string) {
	e, ok := p.pin(path)
	if !ok {
		return
	}
	if !e.isDir {
		data, err := os.ReadFile(path)
		mailtest.Must(p.t, err)
		p.files[e.inode] = data
		return
	}
	names, err := os.ReadDir(path)
	mailtest.Must(p.t, err)
	p.dirs[e.inode] = map[string]entry{}
	for _, name := range names {
		if child, ok := p.pin(filepath.Join(path, name.Name())); ok {
			p.dirs[e.inode][name.Name()] = child
		}
	}
}

// Restore writes into the directory to what a power cut would have left of from.
func (p *Platter) Restore(from, to string) {
	root, _ := p.pin(from)
	p.restore(root, to)
}

func (p *Platter) restore(e entry, path string) {
	if !e.isDir {
		mailtest.Must(p.t, os.WriteFile(path, p.files[e.inode], 0o600))
		return
	}
	mailtest.Must(p.t, os.MkdirAll(path, 0o700))
	for name, child := range p.dirs[e.inode] {
		p.restore(child, filepath.Join(path, name))
	}
}
