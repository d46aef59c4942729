package postgres

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/mailroot/mailroot/internal/wake"
)

const (
	countSQL = `SELECT count(*) FROM messages`

	minCountInterval = time.Second
	maxCountInterval = 15 * time.Second
	// countRest is how many times as long as a count took a node waits for the next.
	countRest = 50
)

// depth is the last count of the records, and this node's own changes since. A
// counter in the database would be a row that every commit had to wait for.
type depth struct {
	value atomic.Int64
	// commits is held for writing while a count takes its snapshot, so that each of
	// the node's commits is either in the count or added to it, and never both.
	commits sync.RWMutex
}

// track runs a commit, which returns how many more records there are for it.
func (d *depth) track(commit func() (growth int, err error)) error {
	d.commits.RLock()
	defer d.commits.RUnlock()
	growth, err := commit()
	if err == nil {
		d.value.Add(int64(growth))
	}
	return err
}

// Depth implements store.Store.
func (n *node) Depth() int { return int(max(n.depth.value.Load(), 0)) }

func (n *node) countAtStart(ctx context.Context) error {
	counted, err := collect(ctx, n.db.reserved, pgx.RowTo[int64], countSQL)
	if err == nil {
		n.depth.value.Store(counted[0])
	}
	return err
}

func (n *node) count(ctx context.Context) error {
	return n.db.shared.do(ctx, func(ctx context.Context, conn *pgx.Conn) error {
		return pgx.BeginTxFunc(ctx, conn, pgx.TxOptions{IsoLevel: pgx.RepeatableRead}, func(tx pgx.Tx) error {
			believed, err := n.snapshot(ctx, tx)
			if err != nil {
				return err
			}
			var counted int64
			if err = tx.QueryRow(ctx, countSQL).Scan(&counted); err == nil {
				n.depth.value.Add(counted - believed)
			}
			return err
		})
	})
}

// snapshot fixes what tx sees, and returns the depth as the node knew it then.
func (n *node) snapshot(ctx context.Context, tx pgx.Tx) (int64, error) {
	n.depth.commits.Lock()
	defer n.depth.commits.Unlock()
	ctx, cancel := context.WithTimeout(ctx, time.Second) // commits are waiting
	defer cancel()
	_, err := tx.Exec(ctx, `SELECT 1`)
	return n.depth.value.Load(), err
}

func (n *node) countLoop(ctx context.Context) {
	for rest := minCountInterval; wake.Sleep(ctx, rest); {
		began := time.Now()
		if err := n.count(ctx); err != nil {
			n.complain(ctx, "count the messages", err)
			continue
		}
		rest = min(max(countRest*time.Since(began), minCountInterval), maxCountInterval)
	}
}
