package postgres

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing/iotest"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/receipt"
	"github.com/mailroot/mailroot/internal/store"
)

// commitTogether has the changes wait for the committer at the same moment.
func (f *fixture) commitTogether(n *node, changes ...store.Change) (errs []error) {
	var group []*request
	for i := range changes {
		r, err := newRequest(&changes[i])
		f.expect(err, nil)
		group = append(group, r)
	}
	n.committer.mu.Lock()
	n.committer.pending = slices.Clone(group)
	n.committer.mu.Unlock()
	n.committer.wake.Raise()
	for _, r := range group {
		errs = append(errs, <-r.done)
	}
	return errs
}

func withReceipt(change store.Change, key byte) store.Change {
	change.Receipt, change.Repeat = &receipt.Key{key}, true
	return change
}

func refusesOneOfAGroup(f *fixture) {
	n := f.open(f.config)
	f.expect(f.commit(n, withReceipt(adding(1), 1)), nil)
	f.add(n, 2)
	lapsed := withReceipt(adding(3), 2)
	lapsed.Remove = f.claim(n)
	standing := f.claim(n)
	f.sql(`UPDATE messages SET token = 0 WHERE size = 1`)

	errs := f.commitTogether(n, lapsed, withReceipt(adding(4), 1), store.Change{Remove: standing},
		withReceipt(adding(5), 3), withReceipt(adding(6), 3), store.Change{Remove: standing})
	for i, want := range []error{store.ErrClaimLost, store.ErrDuplicate, nil, nil, store.ErrDuplicate, store.ErrClaimLost} {
		f.expect(errs[i], want)
	}

	f.sql(`ALTER TABLE messages ADD CHECK (size <> 8)`)
	if errs = f.commitTogether(n, adding(7), adding(8), adding(9)); errs[0] != nil || errs[1] == nil || errs[2] != nil {
		f.Errorf("with one change that the server refuses, got %v", errs)
	}
	f.expectSQL(`SELECT array_agg(size ORDER BY size), (SELECT count(*) FROM chunks), (SELECT count(*) FROM receipts) FROM messages`, "{1,5,7,9}|4|2")
}

func sharesReceipts(f *fixture) {
	const rounds, each = 5, 50
	nodes := []*node{f.open(f.config), f.open(f.config)}
	var taken atomic.Int64
	for round := range rounds {
		var both sync.WaitGroup
		for _, n := range nodes {
			var changes []store.Change
			for i := range each {
				changes = append(changes, withReceipt(adding(1), byte(round*each+i)))
			}
			if n == nodes[0] {
				slices.Reverse(changes)
			}
			both.Go(func() {
				for _, err := range f.commitTogether(n, changes...) {
					if err == nil {
						taken.Add(1)
					} else if !errors.Is(err, store.ErrDuplicate) {
						f.Error(err)
					}
				}
			})
		}
		both.Wait()
	}
	if taken.Load() != rounds*each {
		f.Errorf("%d changes were applied for %d receipts", taken.Load(), rounds*each)
	}
	if log := f.cluster.Log(f); strings.Contains(log, "deadlock") {
		f.Error(log)
	}
}

// failingLate fails only after some chunks have gone to the database.
type failingLate struct{ io.ReaderAt }

func (r failingLate) ReadAt(p []byte, offset int64) (int, error) {
	if offset >= 2*chunkSize {
		return 0, iotest.ErrTimeout
	}
	return r.ReaderAt.ReadAt(p, offset)
}

func leavesNoChunk(f *fixture) {
	n := f.open(f.config)
	broken := adding(3 * chunkSize)
	broken.Add[0].Content = envelope.NewBodyAt(failingLate{broken.Add[0].Content}, 3*chunkSize)
	f.expect(f.commit(n, broken), iotest.ErrTimeout)

	var many store.Change // more than a group takes
	for _, size := range append(slices.Repeat([]int{chunkSize}, 17), 0, chunkSize+1, 2*chunkSize) {
		many.Add = append(many.Add, adding(size).Add...)
	}
	f.expect(f.commit(n, withReceipt(many, 1)), nil)
	f.expect(f.commit(n, withReceipt(adding(2*chunkSize), 1)), store.ErrDuplicate)
	for _, a := range many.Add {
		f.expectContent(n, a)
	}
	claims, _, err := n.Claim(f.Context(), ready, time.Now(), 100)
	f.expect(errors.Join(err, f.commit(n, store.Change{Remove: claims})), nil)
	f.expectSQL(`SELECT count(*) FROM chunks`, "0")
	if n.holdings.hasAny() || n.holdings.prefetched != 0 {
		f.Errorf("the node still has %v, with %d bytes", n.holdings.held, n.holdings.prefetched)
	}
}

func findsDamage(f *fixture) {
	n := f.open(f.config)
	for _, damage := range []struct {
		size int
		sql  string
	}{
		{100, `UPDATE chunks SET data = set_bit(data, 9, 1 - get_bit(data, 9))`},
		{0, `DELETE FROM chunks`},
		{3 * chunkSize, `DELETE FROM chunks WHERE number = 2`},
		{3 * chunkSize, `UPDATE chunks SET (checksum, data) = (SELECT checksum, data FROM chunks WHERE number = 0)`},
	} {
		a := f.add(n, damage.size)
		f.sql(damage.sql)
		claims := f.claim(n)
		_, err := n.Content(f.Context(), a.ID)
		f.expect(err, store.ErrDamaged)
		f.expect(f.commit(n, store.Change{Remove: claims}), nil)
	}
}

func dropsOldReceipts(f *fixture) {
	n := f.open(f.config)
	for key := range byte(3) {
		f.expect(f.commit(n, withReceipt(adding(1), key)), nil)
	}
	f.sql(`UPDATE receipts SET stored = now() - interval '1 day' * CASE WHEN key::text LIKE '00%' THEN 31 ELSE 29 END`)
	n.Forget(receipt.Key{1})
	f.open(f.config)
	f.eventually("one receipt to be left", func() bool { return f.sql(`SELECT left(key::text, 2) FROM receipts`) == "02" })
}

func countsOthers(f *fixture) {
	a, b := f.open(f.config), f.open(f.config)
	f.add(a, 1)
	f.add(b, 1)
	f.eventually("both nodes to count 2", func() bool { return a.Depth() == 2 && b.Depth() == 2 })
}

// backlogSQL queues messages with empty content, far faster than a node can.
func backlogSQL(count int) string {
	return fmt.Sprintf(`
		INSERT INTO messages (id, due, queued, size, state, hop, data)
		SELECT lpad(to_hex(i), 32, '0')::uuid, to_timestamp(i + 1), now(), 0, 'ready', 'default', repeat('x', 200)::bytea
		FROM generate_series(1, %d) AS i;
		INSERT INTO chunks SELECT lpad(to_hex(i), 32, '0')::uuid, 0, 0, '' FROM generate_series(1, %[1]d) AS i;`, count)
}

func claimsByIndex(f *fixture) {
	f.config.URL += "&pool_max_conns=1"
	n := f.open(f.config)
	n.stop() // counting the messages would read them all
	n.background.Wait()
	n.background.Go(func() { n.commitLoop(f.Context()) })
	f.sql(`VACUUM ANALYZE messages, chunks`) // so that plans are made for empty tables
	turnOver := func() {
		f.add(n, 1)
		claims := f.claim(n)
		f.expect(f.commit(n, store.Change{Update: claims}), nil)
		claims, _, err := n.ClaimIDs(f.Context(), []store.ID{claims[0].ID})
		f.expect(errors.Join(err, f.commit(n, store.Change{Remove: claims})), nil)
	}
	turnOver()
	f.sql(backlogSQL(5000))
	turnOver()

	// Sessions report what they read when they end.
	n.db.shared.Reset()
	n.db.reserved.Reset()
	f.eventually("statistics", func() bool {
		return f.sql(`SELECT n_tup_del, n_tup_upd FROM pg_stat_user_tables WHERE relid = 'messages'::regclass`) == "2|6"
	})
	f.expectSQL(`SELECT sum(seq_tup_read + idx_tup_fetch) < 1000 FROM pg_stat_user_tables WHERE schemaname = current_schema()`, "t")
}
