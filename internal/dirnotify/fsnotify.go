//go:build !linux

package dirnotify

import (
	"errors"
	"io/fs"
	"path/filepath"

	"github.com/fsnotify/fsnotify"
)

type portable struct {
	watcher *fsnotify.Watcher
	dir     string
}

func open(dir string) (source, error) {
	dir, err := filepath.EvalSymlinks(dir)
	if err != nil {
		return nil, err
	}
	watcher, err := fsnotify.NewWatcher()
	if err != nil {
		return nil, err
	}
	if err := watcher.Add(dir); err != nil {
		return nil, errors.Join(err, watcher.Close())
	}
	return &portable{watcher: watcher, dir: dir}, nil
}

func (p *portable) close() { _ = p.watcher.Close() } // there is nothing to do about a failure

func (p *portable) read() ([]Event, error) {
	for {
		select {
		case event, ok := <-p.watcher.Events:
			switch {
			case !ok:
				return nil, fs.ErrClosed
			case event.Name == p.dir:
				return []Event{{Op: Lost}}, nil
			case event.Has(fsnotify.Create), event.Has(fsnotify.Write):
				return []Event{{Op: Changed, Name: filepath.Base(event.Name)}}, nil
			}
		case _, ok := <-p.watcher.Errors:
			if !ok {
				return nil, fs.ErrClosed
			}
			return []Event{{Op: Lost}}, nil
		}
	}
}
