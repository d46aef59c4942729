package postgres

import (
	"bytes"
	"context"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/mailroot/mailroot/internal/store"
)

// applySQL applies a group of changes in one round trip. Each row of input bears
// the number of its change, so a change that is refused is left out whole, and the
// others go on.
//
// Why groups do not deadlock: a record is waited for only under its current token,
// which one caller has, and whatever else locks records skips those that are
// locked. Receipts, which two nodes can share, are taken in order of key.
//
// There is no join, as the planner would choose its order by stale statistics.
const applySQL = `
	WITH lapsed AS (
		SELECT * FROM unnest($1::int[], $2::uuid[], $3::bigint[]) AS claim (change, id, token)
		WHERE (SELECT true FROM messages WHERE id = claim.id AND token = claim.token FOR UPDATE) IS NULL
	), offered AS (
		SELECT * FROM unnest($4::int[], $5::uuid[], $6::boolean[]) AS receipt (change, key, repeat)
		WHERE change NOT IN (SELECT change FROM lapsed)
	), stored AS (
		INSERT INTO receipts (key) SELECT key FROM offered ON CONFLICT DO NOTHING RETURNING key
	), duplicate AS (
		SELECT change FROM offered WHERE repeat AND key NOT IN (SELECT key FROM stored)
	), refused AS (
		SELECT change FROM lapsed UNION ALL SELECT change FROM duplicate
	), added AS (
		-- A record is there already if an earlier try was applied.
		INSERT INTO messages (id, state, hop, due, queued, data, size)
		SELECT id, state, hop, due, queued, data, size
		FROM unnest($7::int[], $8::uuid[], $9::bytea[], $10::bytea[], $11::timestamptz[], $12::timestamptz[], $13::bytea[], $14::bigint[])
			AS addition (change, id, state, hop, due, queued, data, size)
		WHERE change NOT IN (SELECT change FROM refused)
		ON CONFLICT DO NOTHING RETURNING id
	), filled AS (
		INSERT INTO chunks (id, number, checksum, data)
		SELECT id, 0, checksum, substr($19::bytea, start + 1, size)
		FROM unnest($15::uuid[], $16::int[], $17::int[], $18::int[]) AS chunk (id, checksum, start, size)
		WHERE (id IN (SELECT id FROM added)) IS TRUE
	), updated AS (
		-- These rows are locked, so each conflicts: this is an UPDATE without a join.
		INSERT INTO messages (id, state, hop, due, queued, data, size, holder, token)
		SELECT id, state, hop, due, queued, data, 0, kept, kept
		FROM unnest($20::int[], $21::uuid[], $22::bytea[], $23::bytea[], $24::timestamptz[], $25::timestamptz[], $26::bytea[], $27::bigint[])
			AS edit (change, id, state, hop, due, queued, data, kept)
		WHERE change NOT IN (SELECT change FROM refused)
		ON CONFLICT (id) DO UPDATE SET state = excluded.state, hop = excluded.hop, due = excluded.due, data = excluded.data,
			token = excluded.token, holder = CASE WHEN excluded.token IS NOT NULL THEN messages.holder END
	), removed AS (
		DELETE FROM messages WHERE id = ANY (ARRAY(
			SELECT id FROM unnest($28::int[], $29::uuid[]) AS removal (change, id)
			WHERE change NOT IN (SELECT change FROM refused)))
		RETURNING id
	), emptied AS (
		DELETE FROM chunks WHERE id = ANY (ARRAY(SELECT id FROM removed))
	)
	SELECT ARRAY(SELECT change FROM lapsed), ARRAY(SELECT id FROM lapsed), ARRAY(SELECT token FROM lapsed),
		ARRAY(SELECT change FROM duplicate), ARRAY(SELECT id FROM added), (SELECT count(*) FROM removed)`

// An outcome is what became of a group.
type outcome struct {
	lost, duplicate []int32 // the numbers of the changes that were refused
	lapsed          []stake
	added           []pgtype.UUID
	growth          int
}

func (o *outcome) verdict(change int) error {
	switch {
	case slices.Contains(o.lost, int32(change)):
		return store.ErrClaimLost
	case slices.Contains(o.duplicate, int32(change)):
		return store.ErrDuplicate
	}
	return nil
}

func apply(ctx context.Context, conn *pgx.Conn, group []*request) (o outcome, err error) {
	var in input
	for i, r := range group {
		in.add(int32(i), r)
	}
	var lapsed stakeArrays
	var removed int
	err = conn.QueryRow(ctx, applySQL, in.arguments()...).Scan(&o.lost, &lapsed.ids, &lapsed.tokens, &o.duplicate, &o.added, &removed)
	if err != nil {
		return outcome{}, err
	}
	for i, id := range lapsed.ids {
		o.lapsed = append(o.lapsed, stake{id.Bytes, lapsed.tokens[i]})
	}
	o.growth = len(o.added) - removed
	return o, nil
}

// input is a group as applySQL takes it: an array for each column.
type input struct {
	claimChanges []int32
	claims       stakeArrays
	receipts     []offeredReceipt

	additions recordArrays
	sizes     []int64

	chunks chunkArrays

	edits recordArrays
	kept  []pgtype.Int8 // the token, if the claim goes on

	removalChanges []int32
	removalIDs     []pgtype.UUID
}

type offeredReceipt struct {
	change int32
	key    [16]byte
	repeat bool
}

func (in *input) add(change int32, r *request) {
	in.claims.add(r.stakes)
	for range r.stakes {
		in.claimChanges = append(in.claimChanges, change)
	}
	if key := r.change.Receipt; key != nil {
		in.receipts = append(in.receipts, offeredReceipt{change, *key, r.change.Repeat})
	}
	for i, a := range r.change.Add {
		in.additions.add(change, a.Record)
		in.sizes = append(in.sizes, a.Content.Size())
		if content := r.contents[i]; content != nil {
			in.chunks.add(a.ID, content)
		}
	}
	for _, claim := range r.change.Update {
		in.edits.add(change, claim.Record)
		in.kept = append(in.kept, pgtype.Int8{Int64: int64(claim.Token), Valid: r.change.KeepClaims})
	}
	for _, claim := range r.change.Remove {
		in.removalChanges, in.removalIDs = append(in.removalChanges, change), append(in.removalIDs, uuid(claim.ID))
	}
}

func (in *input) arguments() []any {
	slices.SortFunc(in.receipts, func(a, b offeredReceipt) int { return bytes.Compare(a.key[:], b.key[:]) })
	var changes []int32
	var keys []pgtype.UUID
	var repeats []bool
	for _, r := range in.receipts {
		changes, keys, repeats = append(changes, r.change), append(keys, uuid(r.key)), append(repeats, r.repeat)
	}
	return slices.Concat(
		[]any{in.claimChanges, in.claims.ids, in.claims.tokens},
		[]any{changes, keys, repeats},
		append(in.additions.arguments(), in.sizes),
		in.chunks.arguments(),
		append(in.edits.arguments(), in.kept),
		[]any{in.removalChanges, in.removalIDs},
	)
}

type stakeArrays struct {
	ids    []pgtype.UUID
	tokens []int64
}

func (c *stakeArrays) add(stakes []stake) {
	for _, s := range stakes {
		c.ids, c.tokens = append(c.ids, uuid(s.id)), append(c.tokens, s.token)
	}
}

type recordArrays struct {
	changes            []int32
	ids                []pgtype.UUID
	states, hops, data [][]byte
	due, queued        []time.Time
}

func (c *recordArrays) add(change int32, r store.Record) {
	if r.Data == nil {
		r.Data = []byte{} // nil would be NULL
	}
	c.changes, c.ids, c.data = append(c.changes, change), append(c.ids, uuid(r.ID)), append(c.data, r.Data)
	c.states, c.hops = append(c.states, []byte(r.Lane.State)), append(c.hops, []byte(r.Lane.Hop))
	c.due, c.queued = append(c.due, r.Due), append(c.queued, r.Queued)
}

func (c *recordArrays) arguments() []any {
	return []any{c.changes, c.ids, c.states, c.hops, c.due, c.queued, c.data}
}

// chunkArrays sends its data end to end, as both sides would copy an array of it several times.
type chunkArrays struct {
	ids                      []pgtype.UUID
	checksums, starts, sizes []int32
	data                     [][]byte
	total                    int32
}

func (c *chunkArrays) add(id store.ID, content *chunk) {
	size := int32(len(content.data))
	c.ids, c.checksums, c.data = append(c.ids, uuid(id)), append(c.checksums, content.checksum), append(c.data, content.data)
	c.starts, c.sizes = append(c.starts, c.total), append(c.sizes, size)
	c.total += size
}

func (c *chunkArrays) arguments() []any {
	data := make([]byte, 0, c.total) // never nil, which would be NULL
	for _, content := range c.data {
		data = append(data, content...)
	}
	return []any{c.ids, c.checksums, c.starts, c.sizes, data}
}

func uuid(key [16]byte) pgtype.UUID { return pgtype.UUID{Bytes: key, Valid: true} }

func uuids(ids []store.ID) []pgtype.UUID {
	keys := make([]pgtype.UUID, len(ids))
	for i, id := range ids {
		keys[i] = uuid(id)
	}
	return keys
}
