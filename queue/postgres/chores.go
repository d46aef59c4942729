package postgres

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/mailroot/mailroot/internal/receipt"
	"github.com/mailroot/mailroot/internal/store"
	"github.com/mailroot/mailroot/internal/wake"
)

const (
	// choreRest lets chores gather, and so bounds how often other nodes are woken.
	choreRest     = 50 * time.Millisecond
	sweepInterval = time.Hour

	forgetSQL = `DELETE FROM receipts WHERE key = ANY ($1)`
)

// chores are the writes that no caller waits for.
type chores struct {
	wake wake.Signal
	news atomic.Bool

	mu        sync.Mutex
	forgotten []pgtype.UUID
}

func (c *chores) forget(keys ...pgtype.UUID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.forgotten = append(c.forgotten, keys...)
}

func (c *chores) takeForgotten() []pgtype.UUID {
	c.mu.Lock()
	defer c.mu.Unlock()
	keys := c.forgotten
	c.forgotten = nil
	return keys
}

// Forget implements store.Store.
func (n *node) Forget(key receipt.Key) { n.chores.forget(uuid(key)) }

func (n *node) choreLoop(ctx context.Context) {
	ticker := time.NewTicker(n.tick())
	defer ticker.Stop()
	for sweep := time.After(0); ctx.Err() == nil; {
		select {
		case <-n.chores.wake:
			n.complain(ctx, "release claims", n.sendReleases(ctx, n.db.reserved))
			n.complain(ctx, "wake other nodes", n.sendNews(ctx))
			wake.Sleep(ctx, choreRest)
		case <-ticker.C:
			n.complain(ctx, "take over from dead nodes", n.takeOver(ctx))
			n.complain(ctx, "release stray claims", n.releaseStrays(ctx))
			n.complain(ctx, "forget receipts", n.sendForgotten(ctx))
		case <-sweep:
			n.complain(ctx, "drop old receipts", n.dropOldReceipts(ctx))
			sweep = time.After(sweepInterval)
		case <-ctx.Done():
		}
	}
}

// complain logs a failure that will be tried again. An outage is left to the
// lease, which reports it once.
func (n *node) complain(ctx context.Context, chore string, err error) {
	if err != nil && ctx.Err() == nil && !errors.Is(err, errUnavailable) {
		n.config.Logger.Warn("the shared queue cannot "+chore, "error", err)
	}
}

func (n *node) sendForgotten(ctx context.Context) error {
	keys := n.chores.takeForgotten()
	if len(keys) == 0 {
		return nil
	}
	_, err := n.db.reserved.exec(ctx, forgetSQL, keys)
	if err != nil {
		n.chores.forget(keys...)
	}
	return err
}

func (n *node) dropOldReceipts(ctx context.Context) error {
	_, err := n.db.reserved.exec(ctx, `
		DELETE FROM receipts WHERE key = ANY (ARRAY(
			SELECT key FROM receipts WHERE stored < now() - $1::interval FOR UPDATE SKIP LOCKED))`, store.ReceiptLifetime)
	return err
}
