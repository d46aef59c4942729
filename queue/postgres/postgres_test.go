package postgres

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"go.uber.org/goleak"

	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/internal/postgrestest"
	"github.com/mailroot/mailroot/internal/store"
	"github.com/mailroot/mailroot/internal/store/storetest"
)

func TestMain(m *testing.M) {
	if url := os.Getenv(gatewayURL); url != "" {
		runGateway(url)
		return
	}
	goleak.VerifyTestMain(m)
}

// TestStore runs everything on one cluster, as making one takes a second.
func TestStore(t *testing.T) {
	cluster := postgrestest.Start(t)
	t.Run("side by side", func(t *testing.T) {
		// These mostly wait for timers, so t.Parallel's limit of one to a core is too low.
		var tests sync.WaitGroup
		defer tests.Wait()
		tests.Go(func() {
			t.Run("conforms", func(t *testing.T) {
				storetest.Run(t, func(t *testing.T) store.Handle { return store.Handle(Store(newFixture(t, cluster).config)) })
			})
		})
		slots := make(chan struct{}, 8) // keeps their connections within the server's limit
		for name, test := range map[string]func(*fixture){
			"refuses one change of a group":           refusesOneOfAGroup,
			"shares receipts without deadlock":        sharesReceipts,
			"leaves no chunk behind":                  leavesNoChunk,
			"finds damaged content":                   findsDamage,
			"drops old receipts":                      dropsOldReceipts,
			"counts other nodes' messages":            countsOthers,
			"wakes other nodes":                       wakesOthers,
			"fences a node that was paused":           fencesPausedNode,
			"judges nobody right after an outage":     waitsAfterOutage,
			"frees a claim whose reply was lost":      freesUnheardClaim,
			"repeats a commit whose reply was lost":   repeatsUnheardCommit,
			"frees a claim released in an outage":     releasesInOutage,
			"gives up on a silent server":             timesOut,
			"migrates once when nodes start together": migratesOnce,
			"refuses a newer schema":                  refusesNewerSchema,
			"opens a queue of version 1":              opensVersion1,
			"runs with few rights and bad defaults":   overridesDefaults,
			"keeps the password out of errors":        hidesPassword,
			"claims from a backlog by index":          claimsByIndex,
			"three gateways repeat nothing":           threeGateways,
		} {
			slots <- struct{}{}
			tests.Go(func() {
				defer func() { <-slots }()
				t.Run(name, func(t *testing.T) { test(newFixture(t, cluster)) })
			})
		}
	})
	t.Run("keeps claims through a crash of the database", func(t *testing.T) { keepsClaimsThroughCrash(newFixture(t, cluster)) })
	t.Run("three gateways lose nothing to a kill and a crash", func(t *testing.T) { threeGatewaysInTrouble(newFixture(t, cluster)) })
}

var ready = store.Lane{State: "ready", Hop: "default"}

// A fixture is a schema of one test's own.
type fixture struct {
	testing.TB
	cluster *postgrestest.Cluster
	config  Config
	session *pgconn.PgConn // for sql, made when first needed
}

func newFixture(t testing.TB, cluster *postgrestest.Cluster) *fixture {
	// The name needs quoting everywhere, and the lease is one that no slow machine outlasts.
	return &fixture{TB: t, cluster: cluster, config: Config{URL: cluster.URL, Schema: `Q "é'; ` + rand.Text(), Lease: time.Hour}}
}

func (f *fixture) open(config Config) *node {
	f.Helper()
	n, err := open(config)
	mailtest.Must(f, err)
	f.Cleanup(func() { _ = n.Close() }) // some tests end in an outage
	return n
}

// sql runs a script, and returns the rows of its last statement as psql would.
func (f *fixture) sql(script string) string {
	f.Helper()
	if f.session == nil {
		session, err := pgconn.Connect(f.Context(), f.cluster.URL)
		mailtest.Must(f, err)
		f.Cleanup(func() { _ = session.Close(context.Background()) })
		f.session = session
		f.sql("SET search_path = " + pgx.Identifier{f.config.Schema}.Sanitize())
	}
	results, err := f.session.Exec(f.Context(), script).ReadAll()
	mailtest.Must(f, err)
	var lines [][]byte
	for _, row := range results[len(results)-1].Rows {
		lines = append(lines, bytes.Join(row, []byte("|")))
	}
	return string(bytes.Join(lines, []byte("\n")))
}

func (f *fixture) expectSQL(query, want string) {
	f.Helper()
	if got := f.sql(query); got != want {
		f.Fatalf("%s gave %q, want %q", query, got, want)
	}
}

func (f *fixture) expect(err, want error) {
	f.Helper()
	if !errors.Is(err, want) {
		f.Fatalf("got error %v, want %v", err, want)
	}
}

func (f *fixture) commit(n *node, change store.Change) error { return n.Commit(f.Context(), &change) }

func adding(size int) store.Change {
	return store.Change{Add: []store.Addition{storetest.Addition(ready, time.Unix(1, 0), size)}}
}

func (f *fixture) add(n *node, size int) store.Addition {
	f.Helper()
	change := adding(size)
	f.expect(f.commit(n, change), nil)
	return change.Add[0]
}

// claim waits until n has claimed one record.
func (f *fixture) claim(n *node) (claims []store.Claim) {
	f.Helper()
	f.eventually("a claim", func() bool {
		claims, _, _ = n.Claim(f.Context(), ready, time.Now(), 1)
		return len(claims) == 1
	})
	return claims
}

func (f *fixture) expectContent(n *node, a store.Addition) {
	f.Helper()
	content, err := n.Content(f.Context(), a.ID)
	f.expect(err, nil)
	defer content.Close()
	got, err := content.Body.Bytes()
	if want, _ := a.Content.Bytes(); err != nil || !bytes.Equal(got, want) {
		f.Fatalf("%d bytes came back as %d others, %v", len(want), len(got), err)
	}
}

// eventually polls for what happens in the database, which sends no signal.
func (f *fixture) eventually(what string, happened func() bool) {
	f.Helper()
	for deadline := time.Now().Add(time.Minute); !happened(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			f.Fatal("gave up waiting for " + what)
		}
	}
}

// A logBuffer can be read while a logger writes to it.
type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) contains(text string) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return strings.Contains(b.text.String(), text)
}
