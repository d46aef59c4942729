package postgres

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/mailroot/mailroot/internal/store"
)

// maxPrefetchIDs tells a claim for delivery from one for a verb, which needs no content.
const maxPrefetchIDs = 128

// A claimedRow is a record, with its content if that is small.
type claimedRow struct {
	store.Record
	content *chunk
}

// claimSQL claims the records that choice selects for node $1 with token $2, and
// fetches contents of up to $3 bytes. SKIP LOCKED lets nodes claim side by side.
func claimSQL(choice string) string {
	return `
		WITH claimed AS (
			UPDATE messages SET holder = $1, token = $2
			WHERE id = ANY (ARRAY(` + choice + ` FOR UPDATE SKIP LOCKED))
			RETURNING size, ` + recordColumns + `)
		SELECT claimed.size, content.checksum, content.bytes, ` + recordColumns + ` FROM claimed
		LEFT JOIN LATERAL (
			SELECT checksum, data AS bytes FROM chunks WHERE id = claimed.id AND number = 0 AND claimed.size <= $3 LIMIT 1
		) AS content ON true`
}

func scanClaimed(row pgx.CollectableRow) (claimed claimedRow, err error) {
	var size int64
	var checksum pgtype.Int4
	var data []byte
	claimed.Record, err = scanRecordAfter(row, &size, &checksum, &data)
	if checksum.Valid && int64(len(data)) == size {
		claimed.content = &chunk{checksum.Int32, data}
	}
	return claimed, err
}

// Claim implements store.Store.
func (n *node) Claim(ctx context.Context, lane store.Lane, now time.Time, limit int) ([]store.Claim, time.Time, error) {
	var next pgtype.Timestamptz
	state, hop := []byte(lane.State), []byte(lane.Hop)
	claims, err := n.claim(ctx, true, func(batch *pgx.Batch, queueClaim func(string, ...any)) {
		queueClaim(`SELECT id FROM messages WHERE holder IS NULL AND state = $4 AND hop = $5 AND due <= $6 ORDER BY due, id LIMIT $7`,
			state, hop, now, max(limit, 0))
		// What is due and was skipped is being claimed by another node.
		batch.Queue(`SELECT (SELECT due FROM messages WHERE holder IS NULL AND state = $1 AND hop = $2 AND due > $3 ORDER BY due LIMIT 1)`,
			state, hop, now).QueryRow(func(row pgx.Row) error { return row.Scan(&next) })
	})
	slices.SortFunc(claims, func(a, b store.Claim) int { return cmp.Or(a.Due.Compare(b.Due), a.ID.Compare(b.ID)) })
	return claims, next.Time, err
}

// ClaimIDs implements store.Store.
func (n *node) ClaimIDs(ctx context.Context, ids []store.ID) ([]store.Claim, []store.ID, error) {
	var present []store.ID
	keys := uuids(ids)
	claims, err := n.claim(ctx, len(ids) <= maxPrefetchIDs, func(batch *pgx.Batch, queueClaim func(string, ...any)) {
		// Asking about the holder would tempt the planner away from the primary key.
		queueClaim(`SELECT id FROM messages WHERE id = ANY ($4) AND token IS NULL`, keys)
		batch.Queue(`SELECT id FROM messages WHERE id = ANY ($1)`, keys).Query(func(rows pgx.Rows) (err error) {
			present, err = pgx.CollectRows(rows, scanID)
			return err
		})
	})
	if err != nil {
		return nil, nil, err
	}
	slices.SortFunc(claims, func(a, b store.Claim) int { return a.ID.Compare(b.ID) })
	busy := slices.DeleteFunc(present, func(id store.ID) bool {
		_, claimed := slices.BinarySearchFunc(claims, id, func(c store.Claim, id store.ID) int { return c.ID.Compare(id) })
		return claimed
	})
	return claims, busy, nil
}

// claim sends the batch that build makes, which must call queueClaim once. The
// claims are as durable as any write, so they outlast a crash of the database.
func (n *node) claim(ctx context.Context, prefetch bool, build func(batch *pgx.Batch, queueClaim func(choice string, args ...any))) ([]store.Claim, error) {
	term, sure := n.lease.current()
	if !sure {
		if err := n.renew(ctx); err != nil {
			return nil, err
		}
		term, _ = n.lease.current()
	}
	if err := n.sendReleases(ctx, n.db.shared); err != nil {
		return nil, err
	}

	token, prefetchSize := n.holdings.await()
	if !prefetch {
		prefetchSize = -1
	}
	var rows []claimedRow
	var batch pgx.Batch
	build(&batch, func(choice string, args ...any) {
		batch.Queue(claimSQL(choice), append([]any{n.id, token, prefetchSize}, args...)...).Query(func(result pgx.Rows) (err error) {
			rows, err = pgx.CollectRows(result, scanClaimed)
			return err
		})
	})
	if err := n.db.shared.send(ctx, &batch); err != nil {
		n.holdings.receive(token, term, nil)
		return nil, err
	}
	n.holdings.receive(token, term, rows)
	claims := make([]store.Claim, len(rows))
	for i, row := range rows {
		claims[i] = store.Claim{Record: row.Record, Token: uint64(token)}
	}
	return claims, nil
}

// Release implements store.Store. It does not wait for the database, but the
// node's next claim does.
func (n *node) Release(claims ...store.Claim) {
	n.holdings.release(claims)
	n.chores.wake.Raise()
}

// sendReleases ends released claims in the database. Those that it misses become strays.
func (n *node) sendReleases(ctx context.Context, p pool) error {
	if err := n.releasing.acquire(ctx); err != nil {
		return err
	}
	defer n.releasing.release()
	released := n.holdings.takeReleased()
	if len(released) == 0 {
		return nil
	}
	var stakes stakeArrays
	stakes.add(released)
	freed, err := p.exec(ctx, `
		UPDATE messages SET holder = NULL, token = NULL WHERE id = ANY (ARRAY(
			SELECT (SELECT id FROM messages WHERE id = claim.id AND token = claim.token FOR UPDATE SKIP LOCKED)
			FROM unnest($1::uuid[], $2::bigint[]) AS claim (id, token)))`, stakes.ids, stakes.tokens)
	if freed > 0 {
		n.announce()
	}
	return err
}

// releaseStrays ends the node's claims that none of its callers has.
func (n *node) releaseStrays(ctx context.Context) error {
	stakes, err := collect(ctx, n.db.reserved, func(row pgx.CollectableRow) (s stake, err error) {
		err = row.Scan((*[16]byte)(&s.id), &s.token)
		return s, err
	}, `SELECT id, token FROM messages WHERE holder = $1`, n.id)
	if err != nil {
		return err
	}
	if !n.holdings.releaseStrays(stakes) {
		return nil
	}
	defer n.changed.Raise() // the queue may have looked while they were hidden
	return n.sendReleases(ctx, n.db.reserved)
}
