package queue_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/queue"
	"github.com/mailroot/mailroot/replay"
)

func TestFilters(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, "", queue.Config{Retry: []time.Duration{3 * time.Hour}, Hops: map[string]queue.Hop{"other": {Transport: &peer{}}}})
		old, report, other := mailtest.Envelope(sender, "busy@example.net"), mailtest.Envelope("", "a@example.org"), routedTo("other", "b@example.net")
		old.ID, report.ID, other.ID, other.Origin.Account = "old", "report", "other", "printer"
		r.submit(old)
		r.drain()
		pass(time.Hour)
		r.submit(report)
		r.submit(other)
		for _, c := range []struct {
			filter queue.Filter
			want   string
		}{
			{queue.Filter{}, "old report other"},
			{queue.Filter{IDs: []string{"other", r.list(queue.Filter{})[0].ID}}, "old other"},
			{queue.Filter{IDs: []string{""}}, ""},
			{queue.Filter{States: []queue.State{queue.StateRetry}}, "old"},
			{queue.Filter{States: []queue.State{queue.StateReady, queue.StatePoison}}, "report other"},
			{queue.Filter{Hop: "other"}, "other"},
			{queue.Filter{Sender: queue.NullSender}, "report"},
			{queue.Filter{Sender: "APP@example.com", Hop: envelope.DefaultHop}, "old"},
			{queue.Filter{SenderDomain: "Example.com"}, "old other"},
			{queue.Filter{Recipient: "A@example.org"}, "report"},
			{queue.Filter{RecipientDomain: "example.net"}, "old other"},
			{queue.Filter{RecipientDomain: "net"}, ""},
			{queue.Filter{OlderThan: time.Minute}, "old"},
			{queue.Filter{NewerThan: time.Minute}, "report other"},
			{queue.Filter{Error: "mailbox BUSY"}, "old"},
			{queue.Filter{Account: "printer"}, "other"},
			{queue.Filter{Text: "invoice"}, "old report other"},
			{queue.Filter{Text: ".ORG"}, "report"},
		} {
			var got []string
			for _, e := range r.list(c.filter) {
				got = append(got, e.Envelope.ID)
			}
			summary, err := r.Summarize(t.Context(), c.filter)
			if strings.Join(got, " ") != c.want || summary.Count != len(got) || err != nil {
				t.Errorf("%+v chose %q and counted %d, %v; want %q", c.filter, got, summary.Count, err, c.want)
			}
		}
		summary, err := r.Summarize(t.Context(), queue.Filter{})
		want := map[queue.State]int{queue.StateRetry: 1, queue.StateReady: 1}
		if h := summary.Hops[0]; err != nil || !reflect.DeepEqual(h.States, want) || time.Since(h.Oldest) != time.Hour || h.LastError != busy.Error() {
			t.Errorf("summary %+v, %v", summary, err)
		}
	})
}

func TestListPagesAndShow(t *testing.T) {
	r := newRig(t, "", queue.Config{})
	r.post(addresses(250)...)
	var got []envelope.Address
	for page := (queue.Page{}); len(got) < 250; {
		entries, err := r.List(t.Context(), queue.Filter{}, page)
		if err != nil || len(entries) != min(100, 250-len(got)) {
			t.Fatalf("a page of %d, %v", len(entries), err)
		}
		for _, e := range entries {
			got, page.After = append(got, e.Envelope.Addresses()...), e.ID
		}
		if e, header, err := r.Show(t.Context(), page.After); err != nil || e.ID != page.After || header.Get("Subject") != "Invoice" {
			t.Errorf("Show = %+v, %v", e, err)
		}
	}
	if !reflect.DeepEqual(got, addresses(250)) {
		t.Errorf("listed %v", got)
	}
	if _, _, err := r.Show(t.Context(), "nonsense"); !errors.Is(err, queue.ErrNotFound) {
		t.Errorf("Show = %v", err)
	}
}

func TestInvalidRequestsChangeNothing(t *testing.T) {
	r, ctx, none := newRig(t, "", queue.Config{}), t.Context(), queue.Filter{IDs: []string{}}
	r.post("a@example.net")
	second := func(_ queue.Result, err error) error { return err }
	_, pageErr := r.List(ctx, none, queue.Page{After: "nonsense"})
	for i, err := range []error{
		second(r.Remove(ctx, none)), second(r.Bounce(ctx, none)), second(r.Resubmit(ctx, none)), second(r.Release(ctx, none)),
		second(r.Redirect(ctx, none, envelope.DefaultHop)), second(r.Redirect(ctx, queue.Filter{All: true}, "nowhere")),
		second(r.Remove(ctx, queue.Filter{States: []queue.State{"redy"}})), second(r.Remove(ctx, queue.Filter{OlderThan: -1})),
		r.SuspendHop(ctx, "nowhere"), r.ResumeHop(ctx, "nowhere"), pageErr,
	} {
		if !errors.Is(err, queue.ErrInvalidRequest) {
			t.Errorf("request %d: %v", i, err)
		}
	}
	r.did(queue.Result{Changed: 1})(r.Remove(ctx, queue.Filter{All: true, DryRun: true}))
	r.wantStates(queue.StateReady)
}

func TestSuspendResumeAndRetry(t *testing.T) {
	bubble(t, defaults, func(t *testing.T, r *rig) {
		r.fail(errDown)
		r.post("a@example.net", "b@example.net")
		pass(10 * time.Minute)
		r.did(queue.Result{Changed: 1})(r.Suspend(t.Context(), queue.Filter{Recipient: "a@example.net"}))
		r.fail(nil)
		r.did(queue.Result{Changed: 1, Skipped: 1})(r.Retry(t.Context(), queue.Filter{}))
		pass(0)
		r.wantRecipients(t, "b@example.net")
		pass(100 * time.Hour)
		r.wantStates(queue.StateSuspended)
		r.did(queue.Result{Changed: 1})(r.Resume(t.Context(), queue.Filter{}))
		pass(0)
		r.wantRecipients(t, "a@example.net", "b@example.net")
	})
}

func TestASuspendedHopStaysSoAcrossARestart(t *testing.T) {
	bubble(t, defaults, func(t *testing.T, r *rig) {
		mailtest.Must(t, r.SuspendHop(t.Context(), envelope.DefaultHop))
		r.post("a@example.net")
		pass(time.Hour)
		r.reopen()
		r.drain()
		r.start()
		pass(100 * time.Hour)
		if summary, err := r.Summarize(t.Context(), queue.Filter{}); err != nil || !summary.Hops[0].Suspended || len(r.tries()) > 0 {
			t.Fatalf("summary %+v, %v, after %d attempts", summary, err, len(r.tries()))
		}
		mailtest.Must(t, r.ResumeHop(t.Context(), envelope.DefaultHop))
		pass(0)
		r.wantRecipients(t, "a@example.net")
	})
}

func TestRemoveAndBounce(t *testing.T) {
	r := newRig(t, "", queue.Config{})
	for range 1200 {
		r.submit(mailtest.Envelope("junk@example.org", "a@example.net"))
	}
	r.post(addresses(600)...)
	r.did(queue.Result{Changed: 1200})(r.Remove(t.Context(), queue.Filter{SenderDomain: "example.org"}))
	r.did(queue.Result{Changed: 600})(r.Bounce(t.Context(), queue.Filter{All: true}))
	r.drain()
	if reports := r.reports(); len(reports) != 600 || len(r.all()) != 600 {
		t.Fatalf("%d reports among %d messages", len(reports), len(r.all()))
	}
	wantText(t, r.reports()[0].text, []string{"Status: 5.3.2", "the body"})
	if drops := r.eventsOf(envelope.EventDrop); len(drops) != 1200 || drops[0].Stage != envelope.StageAdmin {
		t.Errorf("%d events", len(drops))
	}
}

func TestAVerbWaitsForADeliveryInFlight(t *testing.T) {
	for _, c := range []struct {
		takes     time.Duration
		recipient envelope.Address
		want      queue.Result
	}{
		{time.Second, "a@example.net", queue.Result{}},
		{time.Second, "busy@example.net", queue.Result{Changed: 1}},
		{time.Minute, "a@example.net", queue.Result{InFlight: 1}},
	} {
		bubble(t, defaults, func(t *testing.T, r *rig) {
			r.during = func(context.Context) error { time.Sleep(c.takes); return nil }
			r.post(c.recipient)
			pass(0)
			r.did(c.want)(r.Remove(t.Context(), queue.Filter{States: []queue.State{queue.StateReady}}))
			pass(time.Hour)
			if r.wantStates(); len(r.all()) != 1-c.want.Changed {
				t.Errorf("%d deliveries", len(r.all()))
			}
		})
	}
}

func TestExportGivesFilesThatReplayTakesBackWhole(t *testing.T) {
	r, out := newRig(t, "", queue.Config{}), filepath.Join(t.TempDir(), "new")
	r.submit(fullEnvelope())
	r.did(queue.Result{Changed: 1})(r.Export(t.Context(), queue.Filter{DryRun: true}, out))
	if _, err := os.Stat(out); err == nil {
		t.Error("a dry run made the directory")
	}
	r.did(queue.Result{Changed: 1})(r.Export(t.Context(), queue.Filter{}, out))
	data, err := os.ReadFile(filepath.Join(out, fmt.Sprint(r.wantStates(queue.StateReady)[0].ID, ".eml")))
	mailtest.Must(t, err)
	env, msg, err := replay.Parse(strings.NewReader(string(data)))
	if err != nil || !reflect.DeepEqual(env, fullEnvelope()) {
		t.Fatalf("got %+v, %v", env, err)
	}
	wantText(t, mailtest.Text(t, msg), []string{"Subject: Invoice\r\n", "\r\n\r\nthe body\r\n"})
}
