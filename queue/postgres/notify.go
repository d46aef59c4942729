package postgres

import (
	"context"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/mailroot/mailroot/internal/store"
	"github.com/mailroot/mailroot/internal/wake"
)

const notifySQL = `SELECT pg_notify($1, $2)`

func (n *node) channel() string {
	return "mailroot_" + strconv.FormatInt(schemaKey(n.config.Schema), 16)
}

// signature lets a node tell its own notifications from those of others.
func (n *node) signature() string { return strconv.FormatInt(n.id, 10) }

// Changed implements store.Store.
func (n *node) Changed() <-chan struct{} { return n.changed }

// announce has the other nodes woken, soon. It is not done within a commit, since
// a transaction that notifies holds a lock on the whole server while its log is
// synced. On its own it has nothing to sync.
func (n *node) announce() {
	n.chores.news.Store(true)
	n.chores.wake.Raise()
}

// sendNews is not repeated if it fails, as nodes also poll.
func (n *node) sendNews(ctx context.Context) (err error) {
	if n.chores.news.Swap(false) {
		_, err = n.db.reserved.exec(ctx, notifySQL, n.channel(), n.signature())
	}
	return err
}

func (n *node) listenLoop(ctx context.Context) {
	for ok := true; ok; ok = wake.Sleep(ctx, n.tick()) {
		n.complain(ctx, "listen for other nodes", n.listen(ctx))
	}
}

// listen passes on notifications until its connection fails.
func (n *node) listen(ctx context.Context) error {
	pooled, err := n.db.reserved.Acquire(ctx)
	if err != nil {
		return n.db.explain(err)
	}
	defer pooled.Release()
	conn := pooled.Conn()
	defer func() { // or it would go on gathering notifications for its next user
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		_ = conn.Close(ctx)
	}()

	// Listening again does no harm, and finds out a connection that died in silence.
	for first := true; ; first = false {
		err := n.db.reserved.bound(ctx, func(ctx context.Context) error {
			_, err := conn.Exec(ctx, `LISTEN `+n.channel())
			return err
		})
		if err != nil {
			return err
		}
		if first {
			n.changed.Raise() // for what happened while nobody listened
		}
		if err := n.relay(ctx, conn); !pgconn.Timeout(err) || ctx.Err() != nil {
			return n.db.explain(err)
		}
	}
}

// relay passes on notifications for the length of a lease.
func (n *node) relay(ctx context.Context, conn *pgx.Conn) error {
	ctx, cancel := context.WithTimeout(ctx, n.config.Lease)
	defer cancel()
	for {
		notification, err := conn.WaitForNotification(ctx)
		if err != nil {
			return err
		}
		if notification.Payload != n.signature() {
			n.changed.Raise()
		}
	}
}

// NoteDone implements store.Store. Nothing but the commit can reach the other nodes.
func (n *node) NoteDone(store.Claim) {}
