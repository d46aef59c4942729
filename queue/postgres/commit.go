package postgres

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/jackc/pgx/v5"

	"github.com/mailroot/mailroot/internal/store"
	"github.com/mailroot/mailroot/internal/wake"
)

// A group takes no more requests once it has reached either of these.
const (
	maxGroupRows  = 1024
	maxGroupBytes = 4 << 20
)

// A request is one change on its way into a transaction.
type request struct {
	change *store.Change
	// stakes has the claims of Update and then those of Remove.
	stakes []stake
	// contents has each addition's only chunk, or nil if it is to be uploaded.
	contents []*chunk
	bytes    int
	done     chan error
}

func newRequest(change *store.Change) (*request, error) {
	r := &request{change: change, contents: make([]*chunk, len(change.Add)), done: make(chan error, 1)}
	for _, claim := range slices.Concat(change.Update, change.Remove) {
		r.stakes = append(r.stakes, stakeOf(claim))
	}
	for _, claim := range change.Update {
		r.bytes += len(claim.Data)
	}
	for i := range change.Add {
		a := &change.Add[i]
		if r.bytes += len(a.Data); a.Content.Size() > chunkSize || r.bytes > maxGroupBytes {
			continue
		}
		content, err := readChunk(a, 0)
		if err != nil {
			return nil, err
		}
		r.contents[i], r.bytes = &content, r.bytes+len(content.data)
	}
	return r, nil
}

// keys lists the rows that the request writes.
func (r *request) keys() (keys [][16]byte) {
	for _, s := range r.stakes {
		keys = append(keys, s.id)
	}
	for i := range r.change.Add {
		keys = append(keys, r.change.Add[i].ID)
	}
	if r.change.Receipt != nil {
		keys = append(keys, *r.change.Receipt)
	}
	return keys
}

// A committer gathers the requests that arrive while a transaction is under way
// into the next. No timer is involved, so a lone request waits for nothing.
type committer struct {
	wake    wake.Signal
	mu      sync.Mutex
	pending []*request
}

func (c *committer) enqueue(r *request) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.pending = append(c.pending, r)
	c.wake.Raise()
}

// nextGroup takes requests up to the first that shares a row with an earlier
// one, as the parts of one statement do not see each other's writes.
func (c *committer) nextGroup() (group []*request) {
	c.mu.Lock()
	defer c.mu.Unlock()
	written, bytes := map[[16]byte]bool{}, 0
	for _, r := range c.pending {
		keys := r.keys()
		if len(written) >= maxGroupRows || bytes >= maxGroupBytes || slices.ContainsFunc(keys, func(key [16]byte) bool { return written[key] }) {
			break
		}
		for _, key := range keys {
			written[key] = true
		}
		group, bytes = append(group, r), bytes+r.bytes
	}
	c.pending = slices.Delete(c.pending, 0, len(group))
	return group
}

func (c *committer) takeAll() []*request {
	c.mu.Lock()
	defer c.mu.Unlock()
	all := c.pending
	c.pending = nil
	return all
}

// Commit implements store.Store. Once a change is handed to the committer, it
// waits for the outcome even if ctx ends.
//
// Why the change survives a power cut: every session has synchronous_commit on,
// so the server answers only after it has synced its log.
func (n *node) Commit(ctx context.Context, change *store.Change) error {
	r, err := newRequest(change)
	switch {
	case err != nil:
		return err
	case !n.holdings.hasAll(r.stakes):
		return store.ErrClaimLost
	case len(r.stakes)+len(change.Add) == 0 && change.Receipt == nil:
		return nil
	case slices.Contains(r.contents, nil):
		return n.upload(ctx, r)
	}
	n.committer.enqueue(r)
	return <-r.done
}

func (n *node) commitLoop(ctx context.Context) {
	for ctx.Err() == nil {
		select {
		case <-n.committer.wake:
		case <-ctx.Done():
		}
		for group := n.committer.nextGroup(); len(group) > 0; group = n.committer.nextGroup() {
			n.commitGroup(context.WithoutCancel(ctx), group)
		}
	}
}

// commitGroup answers every request of the group.
func (n *node) commitGroup(ctx context.Context, group []*request) {
	var result outcome
	err := n.db.reserved.do(ctx, func(ctx context.Context, conn *pgx.Conn) error {
		return n.depth.track(func() (growth int, err error) {
			result, err = apply(ctx, conn, group)
			return result.growth, err
		})
	})
	switch {
	case err == nil:
		for i, r := range group {
			r.done <- n.settle(r, result.verdict(i), result.lapsed)
		}
	case errors.Is(err, errUnavailable):
		// Those behind would otherwise each wait out a time-out of their own.
		for _, r := range append(group, n.committer.takeAll()...) {
			r.done <- err
		}
	case len(group) == 1:
		group[0].done <- err
	default:
		// The server refused the statement, perhaps for one request's sake.
		n.commitGroup(ctx, group[:len(group)/2])
		n.commitGroup(ctx, group[len(group)/2:])
	}
}

// settle brings the node up to date with a request's verdict, and returns it.
func (n *node) settle(r *request, verdict error, lapsed []stake) error {
	if verdict != nil {
		n.holdings.end(lapsed...)
		return verdict
	}
	kept := 0
	if r.change.KeepClaims {
		kept = len(r.change.Update)
	}
	n.holdings.end(r.stakes[kept:]...)
	if len(r.change.Add) > 0 || len(r.change.Update) > kept {
		n.announce()
	}
	return nil
}
