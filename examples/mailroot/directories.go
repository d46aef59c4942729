package main

import (
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/mailroot/mailroot/agent/filter"
)

// A place is a directory, and the key that sets it.
type place struct {
	key, path string
	// Files are taken from a watched directory by the gateway, and from a drop directory by another program.
	watched, drop bool
}

func (c *config) places() []place {
	var all []place
	if isOn(c.Pickup.Enabled) {
		all = append(all, place{key: "pickup.dir", path: c.dir(c.Pickup.Dir, "pickup"), watched: true})
	}
	if isOn(c.Replay.Enabled) {
		all = append(all, place{key: "replay.dir", path: c.dir(c.Replay.Dir, "replay"), watched: true})
	}
	for _, name := range slices.Sorted(maps.Keys(c.Hops)) {
		if drop := c.Hops[name].Drop; drop != nil {
			all = append(all, place{key: "hops." + name + ".drop.dir", path: c.dir(drop.Dir, "drop"), drop: true})
		}
	}
	if len(c.Pipeline.Tracing.Senders) > 0 {
		all = append(all, place{key: "pipeline.tracing.dir", path: c.dir(c.Pipeline.Tracing.Dir, "snapshots")})
	}
	if f := c.Agents.SenderFilter; f != nil && f.Action == filter.ActionKeep {
		all = append(all, place{key: "agents.sender_filter.dir", path: c.dir(f.Dir, "filter")})
	}
	if c.Listener.SpoolDir != "" {
		all = append(all, place{key: "listener.spool_dir", path: c.dir(c.Listener.SpoolDir, "")})
	}
	return append(all, place{key: "queue.dir", path: c.queueDir()}, place{key: "logs.dir", path: c.logsDir()},
		place{key: "queue.badmail_dir", path: c.dir(c.Queue.BadmailDir, "badmail")})
}

// checkDirectories keeps other files out of a directory that is emptied. They would
// be sent again and again, or as mail when they are none.
func (c *config) checkDirectories() error {
	all := c.places()
	for i, a := range all {
		if !a.watched && !a.drop {
			continue
		}
		for _, b := range all[i+1:] {
			if (!a.drop || !b.drop) && realPath(a.path) == realPath(b.path) {
				return fmt.Errorf("%s and %s are both %s; give each a directory of its own", a.key, b.key, a.path)
			}
		}
	}
	// The queue clears out its own subdirectories.
	for _, p := range all {
		rest, inside := strings.CutPrefix(realPath(p.path), realPath(c.queueDir())+string(filepath.Separator))
		if first, _, _ := strings.Cut(rest, string(filepath.Separator)); inside && slices.Contains([]string{"messages", "done", "exports", "control"}, first) {
			return fmt.Errorf("%s is %s, which belongs to the queue; give it a directory of its own", p.key, p.path)
		}
	}
	return nil
}

// realPath follows the links in as much of path as exists.
func realPath(path string) string {
	if absolute, err := filepath.Abs(path); err == nil {
		path = absolute
	}
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	}
	if parent := filepath.Dir(path); parent != path {
		return filepath.Join(realPath(parent), filepath.Base(path))
	}
	return path
}
