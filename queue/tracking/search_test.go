package tracking

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
)

func TestSearch(t *testing.T) {
	to := func(addresses ...envelope.Address) []envelope.Address { return addresses }
	events := []envelope.Event{
		{Kind: "a1", ID: "a", File: "/mail/pickup/Order.eml", MessageID: "<A@host>", Sender: "App@example.com", Recipients: to("team@example.com"), Subject: "Счёт 17"},
		{Kind: "b1", ID: "b", File: `C:\pickup\other.eml`, Sender: "bigapp@example.com", Recipients: to("Иван@пример.рф"), Subject: "About app@example.com"},
		{Kind: "a2", ID: "a", QueueID: "q7", Sender: "App@example.com", Related: "alias@example.com", Recipients: to("x@example.net", "+1@example.net")},
		{Kind: "j1", ID: "j", Reference: "a", Sender: "journal@example.com"},
		{Kind: "r2", ID: "r", MessageID: "<report@host>"},
		{Kind: "r1", ID: "r", Reference: "j"},
		{Kind: "f1", File: "/mail/pickup/junk.eml"},
		{Kind: "f2", File: "/mail/pickup/junk.bad"},
		{Kind: "b2", ID: "b", Sender: "bigapp@example.com"},
	}
	at := func(n int) time.Time { return noon.Add(time.Duration(n) * time.Minute) }
	for i := range events {
		events[i].Time = at(i)
	}
	events[4].Time, events[5].Time = at(5), at(4) // goroutines do not log in order
	const family = "a1 a2 j1 r1 r2"
	for _, cfg := range []Config{{}, {MaxFileSize: 1}} {
		dir := logged(t, cfg, events...)
		for q, want := range map[Query]string{
			{Text: "app@EXAMPLE.com"}:         family,
			{Text: " <app@example.com> "}:     family,
			{Text: "+1@example.net"}:          family,
			{Text: "alias@example.com"}:       family,
			{Text: "<A@host>"}:                family,
			{Text: "a@host"}:                  family,
			{Text: "report@host"}:             family,
			{Text: "order.eml"}:               family,
			{Text: "/mail/pickup/Order.eml"}:  family,
			{Text: "q7"}:                      family,
			{Text: "a"}:                       family,
			{Text: "<>"}:                      family,
			{Text: "СЧЁТ"}:                    family,
			{Text: "@example.net"}:            family,
			{Text: "other.eml"}:               "b1 b2",
			{Text: "иван@ПРИМЕР.рф"}:          "b1 b2",
			{Text: "junk.eml"}:                "f1 f2",
			{Text: "nobody@example.com"}:      "",
			{Text: "message-id"}:              "",
			{Limit: 2}:                        "b1 f2 b2",
			{Since: at(1), Until: at(2)}:      "b1 b2",
			{Text: "order.eml", Since: at(1)}: "",
			{Text: "q7", Until: at(2)}:        "",
		} {
			var kinds []string
			for _, e := range find(t, dir, q) {
				kinds = append(kinds, string(e.Kind))
			}
			if got := strings.Join(kinds, " "); got != want {
				t.Errorf("%+v found %q, want %q", q, got, want)
			}
		}
	}
}

func TestLimitKeepsTheLatestOfALongFile(t *testing.T) {
	events := make([]envelope.Event, 4*maxLimit+5)
	for i := range events {
		events[i] = envelope.Event{Time: noon, ID: fmt.Sprint(i)}
	}
	got := find(t, logged(t, Config{}, events...), Query{Limit: 10})
	if len(got) != 10 || got[0].ID != "39995" || got[9].ID != "40004" {
		t.Errorf("got %+v", got)
	}
}

func TestSearchPassesOverDamage(t *testing.T) {
	dir := logged(t, Config{}, sent(1))
	names, texts := contents(t, dir, trackingPrefix)
	damage := strings.Repeat("\x00", 2*maxLine) + "\n\n" + strings.Repeat("x,", columns-1) + "\n\"\n"
	mailtest.Must(t, os.WriteFile(filepath.Join(dir, names[0]), []byte(damage+texts[0]), 0o600))
	if got := find(t, dir, Query{}); len(got) != 1 || got[0].ID != sent(1).ID {
		t.Errorf("got %+v", got)
	}
}

// TestKilledWriter runs itself as a process that logs until it is killed.
func TestKilledWriter(t *testing.T) {
	const variable, sure = "MAILROOT_TEST_TRACKING_DIR", 1000
	if dir := os.Getenv(variable); dir != "" {
		log := openLog(t, dir, Config{MaxFileSize: 100 << 10})
		for n := range 100 * sure {
			if log.Record(sent(n)); n == sure {
				mailtest.Must(t, log.out.flush())
				fmt.Println("flushed")
			}
		}
		return
	}
	dir := t.TempDir()
	child := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^TestKilledWriter$")
	child.Env = append(os.Environ(), variable+"="+dir)
	output, err := child.StdoutPipe()
	mailtest.Must(t, err)
	mailtest.Must(t, child.Start())
	_, err = output.Read(make([]byte, 1))
	mailtest.Must(t, err)
	wantFound := func(e envelope.Event) {
		t.Helper()
		if got := find(t, dir, Query{Text: e.ID}); !reflect.DeepEqual(got, []envelope.Event{e}) {
			t.Errorf("got %+v, want %+v", got, e)
		}
	}
	wantFound(sent(sure))
	_, _ = child.Process.Kill(), child.Wait() // it may have finished first

	log := openLog(t, dir, Config{})
	log.Record(sent(-1))
	mailtest.Must(t, log.Close())
	wantFound(sent(-1))
}

func TestSearchErrors(t *testing.T) {
	dir := logged(t, Config{}, sent(1))
	if _, err := Search(t.Context(), filepath.Join(dir, "missing"), Query{}); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a missing directory gave %v", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Search(ctx, dir, Query{}); !errors.Is(err, context.Canceled) {
		t.Errorf("a cancelled search gave %v", err)
	}
}

// BenchmarkSearch searches a full log of the default size.
func BenchmarkSearch(b *testing.B) {
	const events = 3_500_000
	dir := b.TempDir()
	log := openLog(b, dir, Config{})
	for n := range events {
		if log.Record(sent(n)); n%10_000 == 0 {
			mailtest.Must(b, log.out.flush())
		}
	}
	mailtest.Must(b, log.Close())
	for name, text := range map[string]string{"one": "user3000000@example.net", "hundred": "app@example.com", "none": "nobody@example.org"} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				if got := find(b, dir, Query{Text: text}); (len(got) == 0) != (name == "none") {
					b.Fatalf("found %d events", len(got))
				}
			}
		})
	}
}
