// Package storetest is the suite that every store passes.
package storetest

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/internal/receipt"
	"github.com/mailroot/mailroot/internal/store"
)

// Run runs the suite. For each test, empty returns a handle on a new, empty
// store, which is opened several times in turn.
func Run(t *testing.T, empty func(*testing.T) store.Handle) {
	for name, test := range map[string]func(*fixture){
		"keeps content of any size":        keepsContent,
		"claims in order of due time":      claimsInOrder,
		"claims by id":                     claimsByID,
		"updates under a claim":            updates,
		"refuses a lapsed claim":           refusesLapsedClaim,
		"applies nothing of a failure":     appliesNothingOfAFailure,
		"takes an addition twice as one":   addsOnce,
		"remembers and forgets receipts":   receipts,
		"scans in pages":                   scans,
		"sums up lanes":                    sumsUp,
		"remembers suspended hops":         suspendsHops,
		"gives each record to one claimer": claimsOnce,
	} {
		t.Run(name, func(t *testing.T) {
			f := &fixture{T: t, handle: empty(t)}
			f.open()
			defer func() { mailtest.Must(t, f.store.Close()) }()
			test(f)
		})
	}
}

var (
	epoch = time.Unix(1_800_000_000, 123_000)
	ready = store.Lane{State: "ready", Hop: "a"}
	// sibling's name starts with ready's, to catch a store that matches by prefix.
	sibling = store.Lane{State: "ready", Hop: "ab"}
	held    = store.Lane{State: "held"}
)

func minute(n int) time.Time { return epoch.Add(time.Duration(n) * time.Minute) }

// Addition returns a new record whose content has the given size.
func Addition(lane store.Lane, due time.Time, size int) store.Addition {
	id, content := store.NewID(), make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size)}).Read(content)
	return store.Addition{
		Record:  store.Record{ID: id, Lane: lane, Due: due, Queued: due.Add(-time.Hour), Data: []byte("\x00data\xff" + id.String())},
		Content: envelope.NewBody(content),
	}
}

type fixture struct {
	*testing.T
	handle store.Handle
	store  store.Store
}

func (f *fixture) open() {
	var err error
	f.store, err = f.handle.Open()
	mailtest.Must(f, err)
}

func (f *fixture) restart() {
	mailtest.Must(f, f.store.Close())
	f.open()
}

func (f *fixture) commit(change store.Change, want error) {
	f.Helper()
	if err := f.store.Commit(f.Context(), &change); !errors.Is(err, want) {
		f.Fatalf("Commit = %v, want %v", err, want)
	}
}

func (f *fixture) add(lane store.Lane, due int) store.Record {
	f.Helper()
	a := Addition(lane, minute(due), 10)
	f.commit(store.Change{Add: []store.Addition{a}}, nil)
	return a.Record
}

func (f *fixture) claim(lane store.Lane, now, limit int, want ...store.Record) ([]store.Claim, time.Time) {
	f.Helper()
	claims, next, err := f.store.Claim(f.Context(), lane, minute(now), limit)
	mailtest.Must(f, err)
	var got []store.Record
	for _, claim := range claims {
		got = append(got, claim.Record)
	}
	f.same(got, want)
	return claims, next
}

func (f *fixture) scan(query store.Query, want ...store.Record) {
	f.Helper()
	got, err := f.store.Scan(f.Context(), query)
	mailtest.Must(f, err)
	f.same(got, want)
}

// holds checks all that the store has.
func (f *fixture) holds(want ...store.Record) {
	f.Helper()
	f.scan(store.Query{Limit: 1000}, want...)
	if depth := f.store.Depth(); depth != len(want) {
		f.Errorf("Depth = %d, want %d", depth, len(want))
	}
}

func (f *fixture) same(got, want []store.Record) {
	f.Helper()
	if !slices.EqualFunc(got, want, func(a, b store.Record) bool {
		return a.ID == b.ID && a.Lane == b.Lane && a.Due.Equal(b.Due) && a.Queued.Equal(b.Queued) && bytes.Equal(a.Data, b.Data)
	}) {
		f.Fatalf("got  %v\nwant %v", got, want)
	}
}

func keepsContent(f *fixture) {
	var change store.Change
	for _, size := range []int{0, 1, 4 << 10, 64 << 10, 64<<10 + 1, 3<<20 + 17} {
		change.Add = append(change.Add, Addition(ready, epoch, size))
	}
	f.commit(change, nil)
	f.restart()
	for _, a := range change.Add {
		r, err := f.store.Get(f.Context(), a.ID)
		mailtest.Must(f, err)
		f.same([]store.Record{r}, []store.Record{a.Record})
		content, err := f.store.Content(f.Context(), a.ID)
		mailtest.Must(f, err)
		for _, from := range []int64{0, a.Content.Size() / 2} {
			got, err := content.Body.Slice(from, content.Body.Size()).Bytes()
			want, _ := a.Content.Slice(from, a.Content.Size()).Bytes()
			if err != nil || !bytes.Equal(got, want) {
				f.Errorf("%d bytes came back as %d others, %v", len(want), len(got), err)
			}
		}
		content.Close()

		claims, _ := f.claim(ready, 0, 1, a.Record)
		f.commit(store.Change{Remove: claims}, nil)
		_, getErr := f.store.Get(f.Context(), a.ID)
		if _, err := f.store.Content(f.Context(), a.ID); !errors.Is(err, store.ErrNotFound) || !errors.Is(getErr, store.ErrNotFound) {
			f.Errorf("after removal, Content = %v and Get = %v", err, getErr)
		}
	}
	f.holds()
}

func claimsInOrder(f *fixture) {
	third, later, first, second := f.add(ready, 3), f.add(ready, 9), f.add(ready, 1), f.add(ready, 1)
	f.add(sibling, 0)
	claims, _ := f.claim(ready, 3, 2, first, second)
	if _, next := f.claim(ready, 3, 5, third); !next.Equal(later.Due) {
		f.Errorf("next = %v, want %v", next, later.Due)
	}
	f.store.Release(claims[1])
	if _, next := f.claim(ready, 9, 5, second, later); !next.IsZero() {
		f.Errorf("next = %v with nothing left", next)
	}
	f.restart()
	f.claim(ready, 9, 5, first, second, third, later)
}

func claimsByID(f *fixture) {
	taken, free := f.add(ready, 0), f.add(held, 99)
	f.claim(ready, 0, 1, taken)
	claims, busy, err := f.store.ClaimIDs(f.Context(), []store.ID{taken.ID, store.NewID(), free.ID})
	if err != nil || len(claims) != 1 || !slices.Equal(busy, []store.ID{taken.ID}) {
		f.Fatalf("got %v, %v, %v", claims, busy, err)
	}
	f.same([]store.Record{claims[0].Record}, []store.Record{free})
	f.claim(held, 99, 1)
}

func updates(f *fixture) {
	claims, _ := f.claim(ready, 0, 1, f.add(ready, 0))
	claims[0].Due, claims[0].Data = minute(1), []byte("marked")
	f.commit(store.Change{Update: claims, KeepClaims: true}, nil)
	f.claim(ready, 9, 1)
	f.holds(claims[0].Record)

	claims[0].Lane, claims[0].Due = sibling, minute(5)
	report := Addition(held, epoch, 10)
	f.commit(store.Change{Update: claims, Add: []store.Addition{report}}, nil)
	f.claim(ready, 9, 1)
	f.claim(sibling, 4, 1)
	f.claim(sibling, 5, 1, claims[0].Record)
	f.restart()
	f.holds(claims[0].Record, report.Record)
}

func refusesLapsedClaim(f *fixture) {
	r := f.add(ready, 0)
	lapsed, _ := f.claim(ready, 0, 1, r)
	f.store.Release(lapsed...)
	current, _ := f.claim(ready, 0, 1, r)
	f.store.Release(lapsed...)
	f.claim(ready, 0, 1)

	lapsed[0].Data = []byte("stale")
	f.commit(store.Change{Update: lapsed}, store.ErrClaimLost)
	f.commit(store.Change{Remove: lapsed, Add: []store.Addition{Addition(held, epoch, 1<<20)}}, store.ErrClaimLost)
	f.holds(r)
	f.commit(store.Change{Remove: current}, nil)
	f.commit(store.Change{Remove: current}, store.ErrClaimLost)
	f.holds()
}

type brokenReader struct{}

func (brokenReader) ReadAt([]byte, int64) (int, error) { return 0, iotest.ErrTimeout }

func appliesNothingOfAFailure(f *fixture) {
	r := f.add(ready, 0)
	claims, _ := f.claim(ready, 0, 1, r)
	for _, size := range []int64{10, 1 << 20} {
		broken := Addition(held, epoch, 0)
		broken.Content = envelope.NewBodyAt(brokenReader{}, size)
		f.commit(store.Change{Remove: claims, Add: []store.Addition{Addition(held, epoch, 1<<20), broken}}, iotest.ErrTimeout)
	}
	f.holds(r)
	f.commit(store.Change{Remove: claims}, nil)
}

func addsOnce(f *fixture) {
	change := store.Change{Add: []store.Addition{Addition(ready, epoch, 10), Addition(ready, epoch, 1<<20)}}
	f.commit(change, nil)
	f.commit(change, nil)
	f.holds(change.Add[0].Record, change.Add[1].Record)
}

func receipts(f *fixture) {
	key := &receipt.Key{1}
	var want []store.Record
	try := func(repeat bool, wantErr error) {
		f.Helper()
		a := Addition(ready, epoch, 10)
		if f.commit(store.Change{Add: []store.Addition{a}, Receipt: key, Repeat: repeat}, wantErr); wantErr == nil {
			want = append(want, a.Record)
		}
	}
	try(true, nil)
	try(false, nil)
	f.restart()
	try(true, store.ErrDuplicate)
	f.store.Forget(*key)
	f.restart()
	try(true, nil)
	f.holds(want...)
}

func scans(f *fixture) {
	a, b, c, d := f.add(ready, 3), f.add(held, 2), f.add(sibling, 1), f.add(ready, 0)
	f.claim(ready, 0, 1, d)
	f.scan(store.Query{Limit: 2}, a, b)
	f.scan(store.Query{After: b.ID, Limit: 9}, c, d)
	f.scan(store.Query{State: "ready", Limit: 2}, a, c)
	f.scan(store.Query{After: a.ID, Hop: "a", Limit: 1}, d)
}

func sumsUp(f *fixture) {
	last, first, other := f.add(ready, 7), f.add(ready, 1), f.add(held, 0)
	f.add(ready, 5)
	got, err := f.store.Lanes(f.Context(), minute(5))
	mailtest.Must(f, err)
	slices.SortFunc(got, func(a, b store.LaneStats) int { return strings.Compare(a.Lane.State, b.Lane.State) })
	for i := range got {
		got[i].Oldest = got[i].Oldest.UTC()
	}
	want := []store.LaneStats{
		{Lane: held, Count: 1, Oldest: other.Queued.UTC(), Latest: other.ID},
		{Lane: ready, Count: 3, Waiting: 1, Oldest: first.Queued.UTC(), Latest: last.ID},
	}
	if !reflect.DeepEqual(got, want) {
		f.Errorf("got  %v\nwant %v", got, want)
	}
}

func suspendsHops(f *fixture) {
	for _, hop := range []string{"a", "b", "b"} {
		mailtest.Must(f, f.store.SetHopSuspended(f.Context(), hop, true))
	}
	mailtest.Must(f, f.store.SetHopSuspended(f.Context(), "a", false))
	f.restart()
	if hops, err := f.store.SuspendedHops(f.Context()); err != nil || !slices.Equal(hops, []string{"b"}) {
		f.Errorf("got %q, %v", hops, err)
	}
}

func claimsOnce(f *fixture) {
	const workers, each = 16, 20
	var group sync.WaitGroup
	var seen sync.Map
	for range workers {
		group.Go(func() {
			for range each {
				addErr := f.store.Commit(f.Context(), &store.Change{Add: []store.Addition{Addition(ready, epoch, 100)}})
				claims, _, claimErr := f.store.Claim(f.Context(), ready, epoch, 3)
				for _, claim := range claims {
					if _, again := seen.LoadOrStore(claim.ID, true); again {
						f.Errorf("%v was claimed twice", claim.ID)
					}
				}
				if err := errors.Join(addErr, claimErr, f.store.Commit(f.Context(), &store.Change{Remove: claims})); err != nil {
					f.Error(err)
				}
			}
		})
	}
	group.Wait()
	f.holds()
}
