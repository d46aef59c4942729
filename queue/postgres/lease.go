package postgres

import (
	"context"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/mailroot/mailroot/internal/wake"
)

// A lease is what a node knows of its row in the table of nodes. Only the
// database's clock decides when it has run out, and only a token decides who may
// write. The node's own clock just makes it careful: while in doubt, it neither
// claims nor hands out content without asking the database.
type lease struct {
	renewing semaphore

	mu sync.Mutex
	// sureUntil is no later than the moment at which the database would end the lease.
	sureUntil time.Time
	// term grows whenever claims may have been taken over.
	term int
}

// current returns the term, and whether no claim made in it can have been taken over.
func (l *lease) current() (term int, sure bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.term, l.sure()
}

// sure asks both clocks, as the monotonic one stands still while a machine sleeps.
func (l *lease) sure() bool {
	now := time.Now()
	return now.Before(l.sureUntil) && now.Round(0).Before(l.sureUntil)
}

// extend notes a renewal. That the row was there does not prove that it always
// was: a renewal whose reply was lost may have put it back.
func (l *lease) extend(until time.Time, rowWasThere bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !rowWasThere || !l.sure() {
		l.term++
	}
	l.sureUntil = until
}

// tick is the time between renewals, and between looks for dead nodes.
func (n *node) tick() time.Duration { return min(n.config.Lease/10, time.Second) }

// gap is the least silence that counts as an outage.
func (n *node) gap() time.Duration { return n.config.Lease / 3 }

// grace is how long the other nodes have to come back after an outage.
func (n *node) grace() time.Duration { return n.config.Lease / 2 }

func (n *node) renewLoop(ctx context.Context) {
	for failing := false; wake.Sleep(ctx, n.tick()); {
		err := n.renew(ctx)
		if err != nil && !failing && ctx.Err() == nil {
			n.config.Logger.Error("cannot renew the lease on the shared queue; still trying", "error", err)
		} else if err == nil && failing {
			n.config.Logger.Info("renewed the lease on the shared queue again", "database", n.db.name)
			n.changed.Raise()
		}
		failing = err != nil
	}
}

func (n *node) renew(ctx context.Context) error {
	// A short limit leaves time to try another connection before the lease ends.
	ctx, cancel := context.WithTimeout(ctx, max(n.gap(), 2*time.Second))
	defer cancel()
	if err := n.lease.renewing.acquire(ctx); err != nil {
		return n.db.explain(err)
	}
	defer n.lease.renewing.release()

	var version int
	var known bool
	var batch pgx.Batch
	batch.Queue(`SELECT version, EXISTS (SELECT FROM nodes WHERE id = $1 FOR UPDATE) FROM mailroot_version`, n.id).
		QueryRow(func(row pgx.Row) error { return row.Scan(&version, &known) })
	// A newcomer has seen no outage, and so goes by the server's last start.
	term, _ := n.lease.current()
	batch.Queue(`
		INSERT INTO nodes (id, name, renewed, expires, steady)
		VALUES ($1, $2, now(), now() + $3::interval, CASE WHEN $5 THEN pg_postmaster_start_time() ELSE now() END)
		ON CONFLICT (id) DO UPDATE SET renewed = now(), expires = excluded.expires,
			steady = CASE WHEN nodes.renewed < now() - $4::interval THEN now() ELSE nodes.steady END`,
		n.id, processName(), n.config.Lease, n.gap(), term == 0)
	began := time.Now()
	err := n.db.reserved.send(ctx, &batch)
	if err == nil {
		err = n.checkVersion(version)
	}
	if err != nil {
		return err
	}
	if !known && term > 0 {
		n.config.Logger.Warn("this node was silent for longer than its lease, and others took over its claims", "lease", n.config.Lease)
	}
	n.lease.extend(began.Add(n.config.Lease), known)
	return nil
}

func processName() string {
	host, _ := os.Hostname() // only for people to read
	return fmt.Sprintf("%+q pid %d", host, os.Getpid())
}

// takeOver ends the leases that have run out, and frees the claims of nodes that
// have none. After an outage every lease may have run out though every node lives,
// so a node judges others only once it has itself been in touch for a while.
func (n *node) takeOver(ctx context.Context) error {
	var dead []string
	var freed int64
	var batch pgx.Batch
	batch.Queue(`
		DELETE FROM nodes WHERE id = ANY (ARRAY(
			SELECT id FROM nodes WHERE expires < now() AND EXISTS (
				SELECT FROM nodes WHERE id = $1 AND renewed > now() - $2::interval AND steady < now() - $3::interval)
			FOR UPDATE SKIP LOCKED))
		RETURNING name`, n.id, n.gap(), n.grace()).
		Query(func(rows pgx.Rows) (err error) {
			dead, err = pgx.CollectRows(rows, pgx.RowTo[string])
			return err
		})
	// The holders are listed first, so that a row which a new node claims meanwhile is left alone.
	batch.Queue(`
		WITH freed AS (
			UPDATE messages SET holder = NULL, token = NULL WHERE id = ANY (ARRAY(
				SELECT id FROM messages
				WHERE holder = ANY (ARRAY(SELECT holder FROM messages WHERE holder IS NOT NULL EXCEPT SELECT id FROM nodes))
				FOR UPDATE SKIP LOCKED))
			RETURNING 1)
		SELECT count(*) FROM freed`).
		QueryRow(func(row pgx.Row) error { return row.Scan(&freed) })
	if err := n.db.reserved.send(ctx, &batch); err != nil {
		return err
	}
	if len(dead) > 0 || freed > 0 {
		n.config.Logger.Warn("took over from nodes whose lease ran out", "nodes", dead, "messages", freed)
		n.changed.Raise()
		n.announce()
	}
	return nil
}
