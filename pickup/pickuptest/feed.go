package pickuptest

import (
	"cmp"
	"slices"
	"sync"
	"testing"
	"time"
)

const defaultTimeout = 10 * time.Second

// A feed keeps what arrives, and hands out each item once to whoever waits.
type feed[T any] struct {
	mu      sync.Mutex
	items   []T
	taken   int
	arrived chan struct{} // closed by the next add
}

func (f *feed[T]) add(item T) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.items = append(f.items, item)
	if f.arrived != nil {
		close(f.arrived)
		f.arrived = nil
	}
}

func (f *feed[T]) all() []T {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Clone(f.items)
}

// take returns the next item, or else a channel to wait on.
func (f *feed[T]) take() (item T, wait <-chan struct{}) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.taken < len(f.items) {
		f.taken++
		return f.items[f.taken-1], nil
	}
	if f.arrived == nil {
		f.arrived = make(chan struct{})
	}
	return item, f.arrived
}

func (f *feed[T]) next(t testing.TB, what string, timeout time.Duration) T {
	t.Helper()
	timeout = cmp.Or(timeout, defaultTimeout)
	var expired <-chan time.Time
	if timeout > 0 {
		expired = time.After(timeout)
	}
	for {
		item, wait := f.take()
		if wait == nil {
			return item
		}
		select {
		case <-wait:
		case <-expired:
			t.Fatalf("pickuptest: no %s came within %v (%d came before)", what, timeout, len(f.all()))
		}
	}
}
