package postgres

import (
	"context"
	"slices"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/mailroot/mailroot/internal/store"
)

// upload commits a change with large content in a transaction of its own, so that
// it holds up no other, and so that a failure leaves no chunk behind.
func (n *node) upload(ctx context.Context, r *request) error {
	if err := n.uploads.acquire(ctx); err != nil {
		return err
	}
	defer n.uploads.release()
	tx := transaction{pool: n.db.shared}
	defer tx.end()
	if err := tx.begin(ctx); err != nil {
		return err
	}

	var result outcome
	err := tx.pool.bound(ctx, func(ctx context.Context) (err error) {
		result, err = apply(ctx, tx.conn.Conn(), []*request{r})
		return err
	})
	if err != nil {
		return err
	}
	if verdict := result.verdict(0); verdict != nil {
		return n.settle(r, verdict, result.lapsed)
	}
	for i := range r.change.Add {
		if a := &r.change.Add[i]; r.contents[i] == nil && slices.Contains(result.added, uuid(a.ID)) {
			if err := sendChunks(ctx, &tx, a); err != nil {
				return err
			}
		}
	}
	// Giving up now would only leave the outcome in doubt.
	err = n.depth.track(func() (int, error) { return result.growth, tx.exec(context.WithoutCancel(ctx), `COMMIT`) })
	if err != nil {
		return err
	}
	return n.settle(r, nil, nil)
}

func sendChunks(ctx context.Context, tx *transaction, a *store.Addition) error {
	for number := range chunkCount(a.Content.Size()) {
		c, err := readChunk(a, number)
		if err != nil {
			return err
		}
		err = tx.exec(ctx, `INSERT INTO chunks (id, number, checksum, data) VALUES ($1, $2, $3, $4)`, uuid(a.ID), number, c.checksum, c.data)
		if err != nil {
			return err
		}
	}
	return nil
}

// A transaction gives the whole time-out to each of its steps, as a message may
// be of any size.
type transaction struct {
	pool pool
	conn *pgxpool.Conn
}

func (tx *transaction) begin(ctx context.Context) error {
	return tx.pool.bound(ctx, func(ctx context.Context) (err error) {
		if tx.conn, err = tx.pool.Acquire(ctx); err == nil {
			_, err = tx.conn.Exec(ctx, `BEGIN`)
		}
		return err
	})
}

func (tx *transaction) exec(ctx context.Context, sql string, args ...any) error {
	return tx.pool.bound(ctx, func(ctx context.Context) error {
		_, err := tx.conn.Exec(ctx, sql, args...)
		return err
	})
}

// end rolls back unless there was a commit: the pool closes a connection that
// comes back in mid-transaction.
func (tx *transaction) end() {
	if tx.conn != nil {
		tx.conn.Release()
	}
}
