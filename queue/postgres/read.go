package postgres

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/mailroot/mailroot/internal/store"
)

const recordColumns = `id, state, hop, due, queued, data`

// scanRecordAfter reads a row that ends in recordColumns.
func scanRecordAfter(row pgx.CollectableRow, before ...any) (r store.Record, err error) {
	var state, hop []byte
	err = row.Scan(append(before, (*[16]byte)(&r.ID), &state, &hop, &r.Due, &r.Queued, &r.Data)...)
	r.Lane = store.Lane{State: string(state), Hop: string(hop)}
	return r, err
}

func scanRecord(row pgx.CollectableRow) (store.Record, error) { return scanRecordAfter(row) }

func scanID(row pgx.CollectableRow) (id store.ID, err error) {
	err = row.Scan((*[16]byte)(&id))
	return id, err
}

// Get implements store.Store.
func (n *node) Get(ctx context.Context, id store.ID) (store.Record, error) {
	found, err := collect(ctx, n.db.shared, scanRecord, `SELECT `+recordColumns+` FROM messages WHERE id = $1`, uuid(id))
	if err != nil {
		return store.Record{}, err
	}
	if len(found) == 0 {
		return store.Record{}, store.ErrNotFound
	}
	return found[0], nil
}

// Scan implements store.Store.
func (n *node) Scan(ctx context.Context, query store.Query) ([]store.Record, error) {
	return collect(ctx, n.db.shared, scanRecord, `
		SELECT `+recordColumns+` FROM messages
		WHERE id > $1 AND $2 IN (''::bytea, state) AND $3 IN (''::bytea, hop) ORDER BY id LIMIT $4`,
		uuid(query.After), []byte(query.State), []byte(query.Hop), max(query.Limit, 0))
}

// Lanes implements store.Store. It reads every record, but no content.
func (n *node) Lanes(ctx context.Context, now time.Time) ([]store.LaneStats, error) {
	return collect(ctx, n.db.shared, func(row pgx.CollectableRow) (s store.LaneStats, err error) {
		var state, hop []byte
		err = row.Scan(&state, &hop, &s.Count, &s.Waiting, &s.Oldest, (*[16]byte)(&s.Latest))
		s.Lane = store.Lane{State: string(state), Hop: string(hop)}
		return s, err
	}, `
		WITH claimed AS MATERIALIZED (SELECT id, state, hop, due FROM messages WHERE holder IS NOT NULL)
		SELECT state, hop, total, waiting, oldest, greatest(
			(SELECT id FROM messages WHERE holder IS NULL AND state = lane.state AND hop = lane.hop AND due = last ORDER BY id DESC LIMIT 1),
			(SELECT max(id::text COLLATE "C")::uuid FROM claimed WHERE state = lane.state AND hop = lane.hop AND due = last))
		FROM (
			SELECT state, hop, count(*) AS total, count(*) FILTER (WHERE due > $1) AS waiting, min(queued) AS oldest, max(due) AS last
			FROM messages GROUP BY state, hop
		) AS lane`, now)
}

// SuspendedHops implements store.Store.
func (n *node) SuspendedHops(ctx context.Context) ([]string, error) {
	return collect(ctx, n.db.shared, func(row pgx.CollectableRow) (string, error) {
		hop, err := pgx.RowTo[[]byte](row)
		return string(hop), err
	}, `SELECT hop FROM suspended_hops ORDER BY hop`)
}

// SetHopSuspended implements store.Store.
func (n *node) SetHopSuspended(ctx context.Context, hop string, suspended bool) error {
	sql := `DELETE FROM suspended_hops WHERE hop = $1`
	if suspended {
		sql = `INSERT INTO suspended_hops VALUES ($1) ON CONFLICT DO NOTHING`
	}
	defer n.announce()
	_, err := n.db.shared.exec(ctx, sql, []byte(hop))
	return err
}
