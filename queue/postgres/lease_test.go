package postgres

import (
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/mailroot/mailroot/internal/store"
)

func (f *fixture) expectBusy(n *node, id store.ID) {
	f.Helper()
	f.eventually("an answer", func() bool {
		claims, busy, err := n.ClaimIDs(f.Context(), []store.ID{id})
		if err == nil && (len(claims) != 0 || len(busy) != 1) {
			f.Fatalf("got claims %v and busy %v, want it busy", claims, busy)
		}
		return err == nil
	})
}

func fencesPausedNode(f *fixture) {
	f.config.Lease = time.Second
	link, config := f.link()
	var log logBuffer
	config.Logger = slog.New(slog.NewTextHandler(&log, nil))
	paused, other := f.open(config), f.open(f.config)
	a := f.add(paused, 100)
	stale := f.claim(paused)

	link.down.Store(true)
	f.claim(other)
	f.eventually("a complaint", func() bool { return log.contains("cannot renew") })
	link.down.Store(false)
	f.eventually("the node to learn of it", func() bool { return log.contains("others took over") })

	_, err := paused.Content(f.Context(), a.ID)
	f.expect(err, store.ErrClaimLost)
	f.expect(f.commit(paused, store.Change{Remove: stale, Add: adding(1).Add}), store.ErrClaimLost)
	f.expectSQL(`SELECT size FROM messages`, "100")
}

func waitsAfterOutage(f *fixture) {
	link, config := f.link()
	late, early := f.open(config), f.open(f.config)
	a := f.add(late, 1)
	f.claim(late)
	link.down.Store(true)

	// As if the database had been away for two hours, after a quiet day.
	f.eventually("the last renewal to land", func() bool { return late.renew(f.Context()) != nil })
	f.sql(`UPDATE nodes SET renewed = now() - interval '2h', expires = now() - interval '1h', steady = now() - interval '1 day'`)
	f.expect(early.takeOver(f.Context()), nil)
	f.expect(early.renew(f.Context()), nil)
	f.expect(early.takeOver(f.Context()), nil)
	f.expectBusy(early, a.ID)

	f.sql(`UPDATE nodes SET steady = steady - interval '31 minutes'`)
	f.claim(early)
}

func keepsClaimsThroughCrash(f *fixture) {
	holder, other := f.open(f.config), f.open(f.config)
	a := f.add(holder, 100)
	claims := f.claim(holder)

	f.cluster.Crash(f)
	err := f.commit(holder, store.Change{Remove: claims})
	if want := "PostgreSQL at " + f.cluster.Addr + " is unavailable"; !strings.Contains(fmt.Sprint(err), want) {
		f.Errorf("got %v, want %q", err, want)
	}
	f.expectContent(holder, a) // it came with the claim
	f.cluster.Restart(f)

	f.expectBusy(other, a.ID)
	f.eventually("the commit", func() bool { return f.commit(holder, store.Change{Remove: claims}) == nil })
}

func freesUnheardClaim(f *fixture) {
	link, config := f.link()
	n := f.open(config)
	kept := f.add(n, 1)
	f.claim(n)
	a := f.add(n, 1)
	link.fatalReply.Store(&a.Data)
	_, _, err := n.Claim(f.Context(), ready, time.Now(), 1)
	f.expect(err, errUnavailable)

	if claims := f.claim(n); claims[0].ID != a.ID {
		f.Errorf("got %v, want %v", claims[0].ID, a.ID)
	}
	f.expectBusy(n, kept.ID)
}

func repeatsUnheardCommit(f *fixture) {
	link, config := f.link()
	n := f.open(config)
	commitTwice := func(change store.Change, want error) {
		f.Helper()
		link.fatalReply.Store(new(change.Add[0].ID[:]))
		f.expect(f.commit(n, change), errUnavailable)
		f.expect(f.commit(n, change), want)
	}
	commitTwice(adding(1), nil)
	commitTwice(withReceipt(adding(2), 1), store.ErrDuplicate)
	commitTwice(store.Change{Add: adding(3).Add, Remove: f.claim(n)}, store.ErrClaimLost)
	f.expectSQL(`SELECT array_agg(size ORDER BY size) FROM messages`, "{2,3}")
}

func releasesInOutage(f *fixture) {
	link, config := f.link()
	holder, other := f.open(config), f.open(f.config)
	a := f.add(holder, 1)
	claims := f.claim(holder)

	link.down.Store(true)
	holder.Release(claims...)
	_, _, err := holder.Claim(f.Context(), ready, time.Now(), 1) // by now the release has failed
	f.expect(err, errUnavailable)
	f.expectBusy(other, a.ID)
	link.down.Store(false)
	f.claim(other)
}

func timesOut(f *fixture) {
	link, config := f.link()
	n, err := open(config)
	f.expect(err, nil)
	n.stop() // so that the time-out can change, as opening may take longer on a slow machine
	n.background.Wait()
	n.db.shared.timeout, n.db.reserved.timeout = 50*time.Millisecond, 50*time.Millisecond
	n.background.Go(func() { n.commitLoop(f.Context()) })
	f.Cleanup(func() { f.expect(n.Close(), nil) })

	link.silent.Store(true)
	f.expect(f.commit(n, adding(1)), errUnavailable)
	f.expect(f.commit(n, adding(2*chunkSize)), errUnavailable)
	_, _, err = n.Claim(f.Context(), ready, time.Now(), 1)
	f.expect(err, errUnavailable)
}

func wakesOthers(f *fixture) {
	f.config.URL += "&application_name=wakes"
	a, b := f.open(f.config), f.open(f.config)
	wakes := func(what string, act func()) {
		f.Helper()
		act()
		select {
		case <-b.Changed():
		case <-time.After(time.Minute):
			f.Fatal("no signal after " + what)
		}
	}
	wakes("starting to listen", func() {})
	wakes("new mail", func() { f.add(a, 1) })
	wakes("a release", func() { a.Release(f.claim(a)...) })
	wakes("a lost connection", func() {
		f.sql(`SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'wakes' AND query LIKE 'LISTEN%'`)
	})
	wakes("a suspension", func() { f.expect(a.SetHopSuspended(f.Context(), "a", true), nil) })
}
