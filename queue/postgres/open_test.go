package postgres

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/internal/store"
	"github.com/mailroot/mailroot/queue"
)

func migratesOnce(f *fixture) {
	var nodes sync.WaitGroup
	for range 4 {
		nodes.Go(func() {
			n, err := open(f.config)
			if err == nil {
				err = n.Close()
			}
			if err != nil {
				f.Error(err)
			}
		})
	}
	nodes.Wait()
	f.expectSQL(`SELECT version, (SELECT count(*) FROM nodes) FROM mailroot_version`, fmt.Sprint(schemaVersion, "|0"))
}

func refusesNewerSchema(f *fixture) {
	f.config.Lease = time.Second
	running := f.open(f.config)
	f.sql(`UPDATE mailroot_version SET version = version + 1`)
	_, err := store.Handle(Store(f.config)).Open()
	f.expect(err, store.ErrTooNew)
	f.eventually("the running node to stop claiming", func() bool {
		_, _, err = running.Claim(f.Context(), ready, time.Now(), 1)
		return errors.Is(err, store.ErrTooNew)
	})
}

// testdata/version1.sql is a dump of a queue as version 1 wrote it. It never changes.
func opensVersion1(f *fixture) {
	dump, err := os.ReadFile("testdata/version1.sql")
	f.expect(err, nil)
	f.cluster.SQL(f, string(dump))

	var mu sync.Mutex
	var got []string
	record := envelope.TransportFunc(func(_ context.Context, env *envelope.Envelope, msg *envelope.Message) error {
		mu.Lock()
		defer mu.Unlock()
		got = append(got, fmt.Sprint(env.Sender, " ", env.Recipients[0].Address, " ", mailtest.Text(f, msg)))
		return nil
	})
	q, err := queue.Open("", queue.Config{
		Store: Store(Config{URL: f.config.URL, Schema: "version1", Lease: time.Second}),
		Hops:  map[string]queue.Hop{envelope.DefaultHop: {Transport: record}, "paused": {Transport: record}},
	})
	f.expect(err, nil)
	defer func() { f.expect(q.Close(), nil) }()

	f.eventually("three deliveries", func() bool {
		f.expect(q.Drain(f.Context()), nil)
		return len(got) >= 3
	})
	slices.Sort(got)
	const head = "sender@example.com "
	want := []string{
		head + "claimed@example.net Subject: claimed\r\n\r\nHello.\r\n",
		head + "large@example.net Subject: large\r\n\r\n" + strings.Repeat("0123456789abcd\r\n", 20000),
		head + "small@example.net Subject: small\r\n\r\nHello.\r\n",
	}
	if !slices.Equal(got, want) {
		f.Errorf("got %.100q", got)
	}
	f.expectSQL(`SELECT convert_from(hop, 'UTF8') FROM version1.messages`, "paused")
}

func overridesDefaults(f *fixture) {
	f.open(f.config)
	f.sql(fmt.Sprintf(`
		CREATE ROLE gateway LOGIN PASSWORD 'p@ss/word';
		ALTER ROLE gateway SET synchronous_commit = off;
		ALTER ROLE gateway SET default_transaction_isolation = serializable;
		GRANT USAGE ON SCHEMA %s TO gateway;
		GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA %[1]s TO gateway`, pgx.Identifier{f.config.Schema}.Sanitize()))
	f.config.URL = "postgres://gateway:p%40ss%2Fword@" + f.cluster.Addr + "/postgres?sslmode=disable"
	var log logBuffer
	f.config.Logger = slog.New(slog.NewTextHandler(&log, nil))
	n := f.open(f.config)
	if !log.contains("fsync=off") {
		f.Error("no warning of the test cluster's fsync=off")
	}
	f.add(n, 1)
	f.expect(f.commit(n, store.Change{Remove: f.claim(n)}), nil)
	for _, p := range []pool{n.db.shared, n.db.reserved} {
		got, err := collect(f.Context(), p, pgx.RowTo[string], `SELECT current_setting('synchronous_commit') || ', ' || current_setting('transaction_isolation')`)
		if err != nil || got[0] != "on, read committed" {
			f.Errorf("got %q, %v", got, err)
		}
	}
}

func hidesPassword(f *fixture) {
	at := "@" + f.cluster.Addr + "/postgres"
	for url, want := range map[string]string{
		"postgres://postgres:hunter2" + at:                                "password authentication failed",
		"postgres://postgres" + at + "?password=hunter2":                  "password authentication failed",
		"postgres://postgres:x@hunter2" + at:                              "%40",
		"postgres://localhost:1/hunter2" + at:                             "%2F",
		"postgres://postgres:hunter2%zz" + at:                             "not valid",
		"postgres://postgres:hunter2" + at + "?sslmode=sure":              "not valid",
		"postgres://postgres:hunter2" + at + "?sslrootcert=testdata/none": "testdata/none",
		"mysql://postgres:hunter2" + at:                                   "not valid",
		"mysql://postgres:hunter2" + at + "?sslmode=disable":              "not valid",
		"password=x hunter2":                                              "not valid",
	} {
		_, err := store.Handle(Store(Config{URL: url})).Open()
		if text := fmt.Sprintf("%+v", err); strings.Contains(text, "hunter2") || !strings.Contains(text, want) {
			f.Errorf("%s: got %s, want %q and no password", url, text, want)
		}
	}
}

func TestBadSettings(t *testing.T) {
	for want, config := range map[string]Config{
		"Schema":  {Schema: strings.Repeat("s", 64)},
		"Lease":   {Lease: 15},
		"Timeout": {Timeout: -1},
	} {
		if _, err := config.withDefaults(); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want an error about the %s", err, want)
		}
	}
}
