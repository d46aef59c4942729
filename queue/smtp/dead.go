package smtp

import (
	"sync"
	"time"
)

const (
	deadFor = 30 * time.Second // less than a queue's first retry
	maxDead = 1024
)

// A deadList remembers for a short while the servers and DNS lookups that failed,
// so that each message for a dead domain does not wait out the same time-out.
type deadList struct {
	mu      sync.Mutex
	entries map[server]deadEntry
}

type deadEntry struct {
	err   error
	until time.Time
}

// recall returns the recent failure of a server, or nil.
func (d *deadList) recall(s server) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if entry, ok := d.entries[s]; ok && time.Now().Before(entry.until) {
		return entry.err
	}
	return nil
}

// record notes how an attempt ended: nil if the server was alive.
func (d *deadList) record(s server, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if delete(d.entries, s); err == nil {
		return
	}
	if d.entries == nil {
		d.entries = map[server]deadEntry{}
	}
	if len(d.entries) == maxDead {
		var oldest server
		for other, entry := range d.entries {
			if oldest == (server{}) || entry.until.Before(d.entries[oldest].until) {
				oldest = other
			}
		}
		delete(d.entries, oldest)
	}
	d.entries[s] = deadEntry{err, time.Now().Add(deadFor)}
}
