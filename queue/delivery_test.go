package queue_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/time/rate"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/envelope/dsn"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/queue"
	"github.com/mailroot/mailroot/replay"
)

func TestEachRecipientHasItsOwnFate(t *testing.T) {
	r := newRig(t, t.TempDir(), queue.Config{})
	env := mailtest.Envelope(sender, "blind@example.net", "busy@example.net", "gone@example.net", "gone@example.org")
	env.EnvID, env.InvalidRecipients = "e1", []string{"no one"}
	env.Recipients[2].Original = envelope.OriginalRecipient{Type: "rfc822", Address: "alias@example.net"}
	env.Recipients[3].Notify = envelope.NotifyNever
	r.submit(env)
	r.drain()
	r.reopen()
	r.drain()

	r.wantRecipients(t, "blind@example.net", sender, sender)
	reports := r.reports()
	wantText(t, reports[0].text, []string{"rfc822; no one", "Status: 5.1.3"})
	wantText(t, reports[1].text, []string{"Original-Envelope-Id: e1", "Original-Recipient: rfc822; alias@example.net", "Status: 5.1.1", "the body"},
		"blind@", "busy@", "gone@example.org")
	e := r.wantStates(queue.StateRetry)[0]
	if fmt.Sprint(e.Envelope.Addresses()) != "[busy@example.net]" || e.Attempts != 2 || e.Reason != busy.Error() || e.Subject != "Invoice" {
		t.Errorf("left %+v", e)
	}
	failed := r.eventsOf(envelope.EventFail)[1]
	if fmt.Sprint(failed.Recipients) != "[gone@example.net gone@example.org]" || failed.Reply != gone.Reply() || failed.ID != env.ID {
		t.Errorf("event %+v", failed)
	}
}

func TestTheLadderTheDelayReportAndExpiry(t *testing.T) {
	bubble(t, defaults, func(t *testing.T, r *rig) {
		began := time.Now()
		r.post("busy@example.net")
		pass(3 * time.Hour)
		tries, gaps := r.tries(), map[time.Duration]bool{}
		for i, minutes := range []time.Duration{1, 1, 1, 1, 5, 5, 5, 5, 5, 5, 10, 10, 10} {
			gap, want := tries[i+1].Sub(tries[i]), minutes*time.Minute
			if gaps[gap] = true; (gap - want).Abs() > want/10+time.Millisecond {
				t.Errorf("wait %d was %v, want about %v", i+1, gap, want)
			}
		}
		if len(gaps) < 10 {
			t.Errorf("no jitter in %v", gaps)
		}

		pass(50 * time.Hour)
		reports := r.reports()
		if len(reports) != 2 || reports[0].at.Sub(began) != 4*time.Hour || reports[1].at.Sub(began) != 48*time.Hour {
			t.Fatalf("reports %v", reports)
		}
		wantText(t, reports[0].text, []string{"Action: delayed", "Status: 4.2.1", "Will-Retry-Until: "}, "the body")
		wantText(t, reports[1].text, []string{"Action: failed", "Status: 4.4.7", "the body"})
		r.wantStates()
	})
}

func TestMailThatNeverExpires(t *testing.T) {
	cfg := func() queue.Config { return queue.Config{Retry: []time.Duration{time.Hour}, DelayReportAfter: -1} }
	bubble(t, cfg, func(t *testing.T, r *rig) {
		env := mailtest.Envelope(sender, "busy@example.net")
		env.NeverExpire = true
		r.submit(env)
		pass(100 * time.Hour)
		if e := r.wantStates(queue.StateRetry)[0]; !e.Expires.IsZero() || e.Attempts < 90 || e.Attempts > 112 {
			t.Errorf("left %+v", e)
		}
		r.wantRecipients(t)
	})
}

func TestSuccessReports(t *testing.T) {
	bubble(t, defaults, func(t *testing.T, r *rig) {
		r.during = func(ctx context.Context) error {
			envelope.TraceDelivery(ctx, envelope.Delivery{Recipients: []envelope.Address{"mailbox@x"}, Final: true})
			envelope.TraceDelivery(ctx, envelope.Delivery{Recipients: []envelope.Address{"passed@x"}, ForwardsDSN: true, Remote: "mx", Reply: "250 ok"})
			return nil
		}
		env := mailtest.Envelope(sender, "mailbox@x", "passed@x", "relayed@x", "quiet@x")
		for i := range 3 {
			env.Recipients[i].Notify = envelope.NotifySuccess
		}
		r.submit(env)
		pass(0)
		var text string
		for _, report := range r.reports() {
			text += report.text
		}
		wantText(t, text, []string{"mailbox@x\r\nAction: delivered", "relayed@x\r\nAction: relayed"}, "passed@x", "quiet@x", "the body")
		if !slices.ContainsFunc(r.eventsOf(envelope.EventSend), func(e envelope.Event) bool {
			return fmt.Sprint(e.Recipients) == "[passed@x]" && e.Remote == "mx" && e.Reply == "250 ok"
		}) || len(r.eventsOf(envelope.EventDeliver)) != 1 {
			t.Errorf("events %+v", r.events)
		}
	})
}

func TestAReportThatFailsIsBadmail(t *testing.T) {
	r := newRig(t, t.TempDir(), queue.Config{})
	for range 3 {
		r.submit(mailtest.Envelope("gone@example.com", "gone@example.net"))
	}
	r.drain()
	r.wantStates()
	r.wantRecipients(t)

	first, err := r.Badmail(t.Context(), queue.Page{Limit: 2})
	mailtest.Must(t, err)
	rest, err := r.Badmail(t.Context(), queue.Page{After: first[1].Name})
	if err != nil || len(first) != 2 || len(rest) != 1 || rest[0].Reason != gone.Error() || rest[0].Subject != "Undeliverable: Invoice" {
		t.Fatalf("got %+v and %+v, %v", first, rest, err)
	}
	base := filepath.Join(r.dir, "badmail", rest[0].Name)
	reason, reasonErr := os.ReadFile(base + ".txt")
	message, err := os.ReadFile(base + ".eml")
	mailtest.Must(t, errors.Join(reasonErr, err))
	wantText(t, string(reason), []string{"gone@example.com", "550 5.1.1"})
	env, msg, err := replay.Parse(strings.NewReader(string(message)))
	if err != nil || env.Sender != "" || env.Recipients[0].Address != "gone@example.com" || !strings.Contains(mailtest.Text(t, msg), "the body") {
		t.Errorf("replays as %+v, %v", env, err)
	}
	if files, _ := os.ReadDir(filepath.Dir(base)); len(files) != 9 {
		t.Errorf("%d files for three messages", len(files))
	}
}

func TestBadmailWithNowhereToGoIsHeld(t *testing.T) {
	notADirectory := filepath.Join(t.TempDir(), "file")
	mailtest.Must(t, os.WriteFile(notADirectory, nil, 0o600))
	for _, dir := range []string{"", notADirectory} {
		r := newRig(t, "", queue.Config{BadmailDir: dir})
		r.submit(mailtest.Envelope("", "gone@example.net", "a@example.net"))
		r.drain()
		if e := r.wantStates(queue.StateBadmail)[0]; fmt.Sprint(e.Envelope.Addresses()) != "[gone@example.net]" || e.Reason != gone.Error() {
			t.Errorf("held %+v", e)
		}
	}
}

func routedTo(hop string, recipient envelope.Address) *envelope.Envelope {
	env := mailtest.Envelope(sender, recipient)
	env.Recipients[0].Hop = hop
	return env
}

func TestADeadHopBacksOffAsAWholeAndDelaysNoOther(t *testing.T) {
	for _, outage := range []error{errDown, errors.New("unclassified")} {
		dead := &peer{outage: outage}
		bubble(t, func() queue.Config { return queue.Config{Hops: map[string]queue.Hop{"dead": {Transport: dead}}} }, func(t *testing.T, r *rig) {
			for _, address := range addresses(300) {
				r.submit(routedTo("dead", address))
			}
			r.post("a@example.net")
			pass(0)
			r.wantRecipients(t, "a@example.net")

			if pass(time.Minute); len(dead.tries()) > 80 {
				t.Errorf("%d attempts in a minute, want one a second at most", len(dead.tries()))
			}
			pass(59 * time.Minute)
			if tries := len(dead.tries()); errors.Is(outage, envelope.ErrUnavailable) && (tries < 60 || tries > 90) {
				t.Errorf("%d attempts in an hour, want about one a minute", tries)
			}
			summary, err := r.Summarize(t.Context(), queue.Filter{})
			if h := summary.Hops[0]; err != nil || !h.Down || h.Count != 300 || !strings.Contains(h.LastError, outage.Error()) {
				t.Errorf("summary %+v, %v", summary, err)
			}
			dead.fail(nil)
			pass(11 * time.Minute)
			dead.wantRecipients(t, addresses(300)...)
		})
	}
}

func TestMailForADeadHopIsStillReportedAndExpired(t *testing.T) {
	dead := &peer{outage: errDown}
	cfg := func() queue.Config {
		return queue.Config{Hops: map[string]queue.Hop{"dead": {Transport: dead}}, DelayReportAfter: 20 * time.Minute, Expiry: time.Hour}
	}
	bubble(t, cfg, func(t *testing.T, r *rig) {
		for _, address := range addresses(200) {
			r.submit(routedTo("dead", address))
		}
		for _, step := range []struct {
			wait    time.Duration
			reports int
		}{{19 * time.Minute, 0}, {2 * time.Minute, 200}, {38 * time.Minute, 200}, {2 * time.Minute, 400}} {
			if pass(step.wait); len(r.reports()) != step.reports {
				t.Fatalf("%d reports, want %d", len(r.reports()), step.reports)
			}
		}
		r.wantStates()
	})
}

func TestEachHopHasItsOwnConcurrencyAndRate(t *testing.T) {
	var running, most atomic.Int32
	slow := &peer{during: func(context.Context) error {
		most.Store(max(most.Load(), running.Add(1)))
		defer running.Add(-1)
		time.Sleep(time.Minute)
		return nil
	}}
	cfg := func() queue.Config {
		return queue.Config{Hops: map[string]queue.Hop{
			"slow":              {Transport: slow, Concurrency: 3},
			envelope.DefaultHop: {Limiter: rate.NewLimiter(rate.Every(10*time.Second), 1)},
		}}
	}
	bubble(t, cfg, func(t *testing.T, r *rig) {
		for _, address := range addresses(30) {
			r.submit(routedTo("slow", address))
			r.post(address)
		}
		pass(125 * time.Second)
		if len(slow.all()) != 6 || most.Load() > 3 || len(r.all()) != 13 {
			t.Errorf("%d slow deliveries, %d at once; %d paced ones", len(slow.all()), most.Load(), len(r.all()))
		}
		pass(time.Hour)
		r.wantStates()
	})
}

func TestMailForAHopThatIsNotConfiguredIsUnreachable(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, "", queue.Config{Hops: map[string]queue.Hop{"old": {Transport: &peer{}}}})
		r.submit(routedTo("old", "a@example.net"))
		r.submit(routedTo("never", "b@example.net"))
		r.cfg.Hops = nil
		r.reopen()
		r.start()
		pass(0)
		r.wantStates(queue.StateUnreachable, queue.StateUnreachable)
		r.did(queue.Result{Changed: 1})(r.Redirect(t.Context(), queue.Filter{Error: `"old"`}, envelope.DefaultHop))
		pass(49 * time.Hour)
		r.wantRecipients(t, "a@example.net", sender, sender)
		r.wantStates()
	})
}

func TestDrainTriesEachMessageOnce(t *testing.T) {
	r := newRig(t, "", queue.Config{})
	for range 1100 {
		r.post("busy@example.net")
	}
	r.drain()
	r.drain()
	if tries := len(r.tries()); tries != 2200 {
		t.Errorf("%d attempts", tries)
	}
	r.fail(errDown)
	r.drain()
	if tries := len(r.tries()) - 2200; tries == 0 || tries > 30 {
		t.Errorf("%d attempts on a dead hop", tries)
	}
}

func TestSlowReportsDoNotPutOffLaterExpiries(t *testing.T) {
	slowID := func() string { time.Sleep(time.Minute); return "id" }
	cfg := func() queue.Config {
		hops := map[string]queue.Hop{"dead": {Transport: &peer{outage: errDown}}}
		return queue.Config{Hops: hops, DelayReportAfter: -1, Expiry: time.Hour, Reporter: dsn.Reporter{NewID: slowID}}
	}
	bubble(t, cfg, func(_ *testing.T, r *rig) {
		for range 2 {
			for _, address := range addresses(100) {
				r.submit(routedTo("dead", address))
			}
			pass(5 * time.Minute)
		}
		pass(58 * time.Minute)
		r.wantStates()
	})
}
