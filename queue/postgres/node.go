package postgres

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/mailroot/mailroot/internal/wake"
)

// closeTimeout bounds the goodbye. Without one, the lease runs out instead.
const closeTimeout = 5 * time.Second

// A node is one open store. It implements store.Store.
type node struct {
	config Config
	db     *database
	id     int64

	lease     lease
	holdings  holdings
	committer committer
	depth     depth
	chores    chores
	// releasing is held while released claims are on their way to the database.
	releasing semaphore
	// uploads leaves some of the shared connections to claims and reads.
	uploads semaphore
	changed wake.Signal

	stop       context.CancelFunc
	background sync.WaitGroup
}

func open(config Config) (*node, error) {
	config, err := config.withDefaults()
	if err != nil {
		return nil, err
	}
	db, err := newDatabase(config)
	if err != nil {
		return nil, err
	}
	n := &node{
		config:    config,
		db:        db,
		id:        rand.Int64(),
		releasing: make(semaphore, 1),
		uploads:   make(semaphore, max(db.shared.Config().MaxConns/2, 1)),
		changed:   wake.NewSignal(),
	}
	n.lease.renewing = make(semaphore, 1)
	n.committer.wake, n.chores.wake = wake.NewSignal(), wake.NewSignal()

	ctx, stop := context.WithCancel(context.Background())
	n.stop = stop
	for _, step := range []func(context.Context) error{n.migrate, n.checkDurability, n.countAtStart, n.renew, n.takeOver} {
		if err := step(ctx); err != nil {
			stop()
			db.close()
			return nil, err
		}
	}
	for _, loop := range []func(context.Context){n.commitLoop, n.renewLoop, n.choreLoop, n.countLoop, n.listenLoop} {
		n.background.Go(func() { loop(ctx) })
	}
	return n, nil
}

// checkDurability warns of the one setting that a session cannot put right.
func (n *node) checkDurability(ctx context.Context) error {
	fsync, err := collect(ctx, n.db.reserved, pgx.RowTo[bool], `SELECT current_setting('fsync')::boolean`)
	if err == nil && !fsync[0] {
		n.config.Logger.Warn("the database runs with fsync=off, so a power cut can lose queued mail", "database", n.db.name)
	}
	return err
}

// Close implements store.Store.
func (n *node) Close() error {
	n.stop()
	n.background.Wait()
	defer n.db.close()

	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	var goodbye pgx.Batch
	goodbye.Queue(`DELETE FROM nodes WHERE id = $1`, n.id)
	goodbye.Queue(`
		UPDATE messages SET holder = NULL, token = NULL
		WHERE id = ANY (ARRAY(SELECT id FROM messages WHERE holder = $1 FOR UPDATE SKIP LOCKED))`, n.id)
	goodbye.Queue(forgetSQL, n.chores.takeForgotten())
	goodbye.Queue(notifySQL, n.channel(), n.signature())
	if err := n.db.reserved.send(ctx, &goodbye); err != nil && n.holdings.hasAny() {
		return fmt.Errorf("give up claims, which will lapse in %v instead: %w", n.config.Lease, err)
	}
	return nil
}

// A semaphore is a lock whose waiters can give up.
type semaphore chan struct{}

func (s semaphore) acquire(ctx context.Context) error {
	select {
	case s <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s semaphore) release() { <-s }
