package smtp

import (
	"context"
	"slices"
	"sync"
	"time"
)

// crowdedFor is how long after a refusal new callers wait rather than connect.
const crowdedFor = 5 * time.Second

// turns lets callers share the connections of a server that limits their number. One
// whose connection is turned away waits for another caller to finish, so that a
// server which is taking mail does not pass for one that is down.
type turns struct {
	mu      sync.Mutex
	servers map[server]*crowd
}

// A crowd is the callers of one server. Some wait only while another is active.
type crowd struct {
	active  int
	waiting []chan struct{}
	refused time.Time
}

// enter makes the caller active, until it calls leave.
func (t *turns) enter(ctx context.Context, to server) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.servers == nil {
		t.servers = map[server]*crowd{}
	}
	if t.servers[to] == nil {
		t.servers[to] = &crowd{}
	}
	c := t.servers[to]
	if c.active++; len(c.waiting) > 0 && time.Since(c.refused) < crowdedFor {
		t.wait(ctx, c)
	}
}

// yield is for a caller that was turned away. It reports whether another try is worthwhile.
func (t *turns) yield(ctx context.Context, to server) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	c := t.servers[to]
	c.refused = time.Now()
	return c.active > 1 && t.wait(ctx, c)
}

// wait lets go of the lock until a caller leaves, or with false until crowdedFor has passed.
func (t *turns) wait(ctx context.Context, c *crowd) bool {
	turn := make(chan struct{})
	c.active, c.waiting = c.active-1, append(c.waiting, turn)
	t.mu.Unlock()
	select {
	case <-turn:
	case <-time.After(crowdedFor):
	case <-ctx.Done():
	}
	t.mu.Lock()
	i := slices.Index(c.waiting, turn)
	if i >= 0 {
		c.active, c.waiting = c.active+1, slices.Delete(c.waiting, i, i+1)
	}
	return i < 0
}

func (t *turns) leave(to server) {
	t.mu.Lock()
	defer t.mu.Unlock()
	c := t.servers[to]
	if len(c.waiting) > 0 {
		close(c.waiting[0])
		c.waiting = c.waiting[1:]
	} else if c.active--; c.active == 0 {
		delete(t.servers, to)
	}
}
