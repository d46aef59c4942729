package intake_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/intake"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/pickup"
)

func (r *rig) wantReport(call int, texts ...string) {
	r.t.Helper()
	report := r.allCalls()[call]
	want(r.t, "the report's sender", report.env.Sender, "")
	for _, text := range append(texts, "multipart/report", "message/rfc822") {
		if got := mailtest.Text(r.t, report.msg); !strings.Contains(got, text) {
			r.t.Errorf("the report lacks %q:\n%s", text, got)
		}
	}
}

func TestFailuresGoBackToTheSender(t *testing.T) {
	var crowd []string
	for i := range 101 {
		crowd = append(crowd, fmt.Sprintf("u%d@example.net", i))
	}
	for name, c := range map[string]struct {
		text, status string
		got          []string
	}{
		"permanent":   {mail("gone@example.net, mary@example.net"), "5.1.1", []string{"mary@example.net", sender}},
		"one invalid": {mail("no one, mary@example.net"), "5.1.3", []string{"mary@example.net", sender}},
		"all invalid": {mail("no one"), "5.1.3", []string{sender}},
		"too many":    {mail(strings.Join(crowd, ",\r\n ")), "5.5.3", []string{sender}},
		"long header": {strings.Repeat("X-Padding: "+strings.Repeat("x", 900)+"\r\n", 80) + mail("mary@example.net"), "5.3.4", []string{sender}},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.answer("gone@example.net", errNoMailbox)
			r.put("m.eml", c.text)
			r.drain()
			r.wantGot(c.got...)
			r.wantReport(len(r.calls)-1, "Status: "+c.status)
			r.wantEvents("RECEIVE FAIL DSN")
			r.wantFiles()
			want(t, "Reference", r.events[2].Reference, r.events[0].ID)
			want(t, "the invalid recipients sent on", len(r.calls[0].env.InvalidRecipients), 0)
		})
	}
}

func TestFailuresThatCannotBeReported(t *testing.T) {
	const notifyNever = "X-Receiver: <gone@example.net> NOTIFY=NEVER\r\n"
	for name, c := range map[string]struct {
		lines, events, logged string
		files                 []string
	}{
		"report refused": {"", "RECEIVE FAIL DSN BADMAIL", "the report was refused", []string{"m.bad"}},
		"null sender":    {"X-Sender: <>\r\n", "RECEIVE FAIL BADMAIL", "no sender to report to", []string{"m.bad"}},
		"not wanted":     {notifyNever, "RECEIVE FAIL", "No such user", nil},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.answer("gone@example.net", errNoMailbox)
			r.answer(sender, errNoMailbox)
			r.put("m.eml", c.lines+mail("gone@example.net"))
			r.drain()
			r.wantEvents(c.events)
			r.wantFiles(c.files...)
			r.wantLogged(1, c.logged)
		})
	}
}

func TestBadmailWaitsForRecipientsWhoMayYetGetIt(t *testing.T) {
	r := newRig(t)
	r.answer("gone@example.net", errNoMailbox)
	r.answer("busy@example.net", errBusyMailbox)
	r.answer(sender, errNoMailbox)
	r.put("m.eml", mail("gone@example.net, busy@example.net"))
	r.drain()
	r.answer("busy@example.net", nil)
	r.drain()
	r.wantGot("busy@example.net")
	r.wantFiles("m.bad")
}

func TestRetriesBackOffAndRepeatNobody(t *testing.T) {
	timed(t, func(t *testing.T, r *rig) {
		r.answer("busy@example.net", errBusyMailbox)
		r.answer("gone@example.net", errNoMailbox)
		r.put("m.eml", mail("mary@example.net, busy@example.net, gone@example.net, no one"))
		r.run()
		pass(30 * time.Minute)
		r.answer("busy@example.net", nil)
		pass(10 * time.Minute)
		r.wantGot("mary@example.net", sender, "busy@example.net")
		r.wantReport(1, "5.1.1", "5.1.3")
		r.wantFiles()
		r.wantLogged(1, "deferred")
		r.wantEvents("RECEIVE FAIL FAIL DSN" + strings.Repeat(" DEFER", 12))

		calls := slices.Delete(r.allCalls(), 1, 2)
		for i, c := range calls[1:] {
			want(t, "the wait", c.at.Sub(calls[i].at), min(time.Second<<i, 10*time.Minute))
			want(t, "the recipients", fmt.Sprint(c.env.Addresses()), "[busy@example.net]")
			wantSameMessage(t, c, calls[0])
		}
	})
}

func wantSameMessage(t *testing.T, got, first call) {
	t.Helper()
	want(t, "ID", got.env.ID, first.env.ID)
	want(t, "Message-Id", got.msg.Header.Get("Message-Id"), first.msg.Header.Get("Message-Id"))
	want(t, "Date", got.msg.Header.Get("Date"), first.msg.Header.Get("Date"))
}

func TestDeferredReportIsRetriedAlone(t *testing.T) {
	r := newRig(t)
	r.answer("gone@example.net", errNoMailbox)
	r.answer(sender, errBusyMailbox)
	r.put("m.eml", mail("mary@example.net, gone@example.net"))
	r.drain()
	r.answer(sender, nil)
	r.drain()
	r.wantGot("mary@example.net", sender)
	r.wantReport(2, "gone@example.net", "550 5.1.1 No such user")
	r.wantFiles()
}

func TestFailingFilesDoNotStarveNewOnes(t *testing.T) {
	timed(t, func(_ *testing.T, r *rig) {
		r.Limiter = pickup.PerMinute(1)
		r.answer("busy@example.net", errBusyMailbox)
		r.putAged("old.eml", mail("busy@example.net"), 2*time.Hour)
		r.put("new.eml", mail("mary@example.net"))
		r.run()
		pass(61 * time.Second)
		r.wantGot("mary@example.net")
	})
}

func TestPanicsAreTemporaryFailures(t *testing.T) {
	for name, misbehave := range map[string]func(){"panic": func() { panic("boom") }, "Goexit": runtime.Goexit} {
		for _, culprit := range []string{"transport", "parser", "reporter"} {
			t.Run(name+" in the "+culprit, func(t *testing.T) {
				r := newRig(t)
				healthy := r.Config
				switch culprit {
				case "transport":
					r.Transport = envelope.TransportFunc(func(context.Context, *envelope.Envelope, *envelope.Message) error { misbehave(); return nil })
				case "parser":
					r.Parse = func(io.ReaderAt, int64) (_ *envelope.Envelope, _ *envelope.Message, _ error) { misbehave(); return }
				case "reporter":
					r.Reporter.NewID = func() string { misbehave(); return "" }
				}
				r.put("m.eml", mail("mary@example.net, no one"))
				r.drain()
				r.wantLogged(1, "msg=deferred")
				r.Config = healthy
				r.drain()
				slices.Sort(r.got)
				r.wantGot(sender, "mary@example.net")
				r.wantFiles()
			})
		}
	}
}

func TestPanicInOnEventCostsNothing(t *testing.T) {
	r := newRig(t)
	r.OnEvent = func(envelope.Event) { panic("boom") }
	r.put("m.eml", mail("mary@example.net"))
	r.drain()
	r.wantGot("mary@example.net")
	r.wantFiles()
	r.wantLogged(1, "panic in OnEvent: boom")
}

func TestOddAnswersOfAParserLoseNothing(t *testing.T) {
	for name, c := range map[string]struct {
		env  *envelope.Envelope
		err  error
		file string
	}{
		"nothing":       {nil, nil, "m.tmp"},
		"empty refusal": {nil, &envelope.Refusal{}, "m.tmp"},
		"failed read":   {nil, io.ErrUnexpectedEOF, "m.tmp"},
		"no recipient":  {mailtest.Envelope(sender), nil, "m.bad"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.Parse = func(io.ReaderAt, int64) (*envelope.Envelope, *envelope.Message, error) {
				return c.env, new(envelope.Message), c.err
			}
			r.put("m.eml", "text")
			r.drain()
			r.wantFiles(c.file)
			r.wantLogged(1, "\n")
		})
	}
}

var errFull = fmt.Errorf("disk full: %w", envelope.ErrUnavailable)

func TestUnavailableTransportPausesIntake(t *testing.T) {
	timed(t, func(t *testing.T, r *rig) {
		r.Concurrency = 2
		r.inSend(func(context.Context) error { time.Sleep(time.Millisecond); return errFull })
		addresses := r.fill(5)
		r.run()
		pass(10 * time.Second)
		want(t, "the number of tries", len(r.allCalls()), 2+3) // and one each after 1, 2 and 4 s
		r.wantFiles(note, note, "0001.eml", "0002.eml", "0003.eml", "0004.tmp", "0005.tmp")
		r.wantLogged(1, "\n")
		pass(10 * time.Minute)
		want(t, "few tries", len(r.allCalls()) < 30, true)
		r.inSend(nil)
		pass(time.Minute)
		r.locked(func() { slices.Sort(r.got) })
		r.wantGot(addresses...)
		r.wantLogged(1, "available again")
	})
}

func TestOneFileCannotPauseIntakeForEver(t *testing.T) {
	timed(t, func(_ *testing.T, r *rig) {
		r.answer("u0000@example.net", errFull)
		addresses := r.fill(3)
		r.run()
		pass(time.Minute)
		r.wantGot(addresses[1:]...)
	})
}

func TestOneUnavailableRecipientPausesNothing(t *testing.T) {
	r := newRig(t)
	r.answer("far@example.org", errFull)
	r.putAged("a.eml", mail("mary@example.net, far@example.org"), 2*time.Hour)
	r.put("b.eml", mail("ann@example.net"))
	r.drain()
	r.wantGot("mary@example.net", "ann@example.net")
}

func TestDrainStopsAtAnUnavailableTransport(t *testing.T) {
	r := newRig(t)
	r.inSend(func(context.Context) error { return errFull })
	r.fill(3)
	want(t, "unavailable", errors.Is(intake.Drain(t.Context(), r.Config), envelope.ErrUnavailable), true)
	r.wantFiles(note, "0001.eml", "0002.eml", "0003.tmp")
}

func TestRateLimit(t *testing.T) {
	timed(t, func(t *testing.T, r *rig) {
		r.Limiter, r.Concurrency = pickup.PerMinute(6), 1
		for i := range 3 { // which must not use up the allowance
			r.putAged(fmt.Sprint("empty", i, ".eml"), "", time.Second)
			r.putAged(fmt.Sprint("cut", i, ".eml"), "From: ", time.Second)
		}
		r.run()
		pass(0)
		addresses := r.fill(10)
		pass(poll)
		r.wantGot(addresses[:6]...)
		pass(20 * time.Second)
		r.wantGot(addresses[:8]...)
		r.wantLogged(1, "rate limit")
		want(t, "files claimed while they wait", slices.ContainsFunc(r.names(), func(name string) bool { return strings.HasSuffix(name, ".tmp") }), false)
	})
}

func TestWatchersShareALimiterFairly(t *testing.T) {
	timed(t, func(t *testing.T, first *rig) {
		second := newRig(t)
		first.Limiter = pickup.PerMinute(10)
		second.Limiter, second.PollOnly = first.Limiter, true
		for _, r := range []*rig{first, second} {
			r.fill(30)
			r.run()
			pass(0)
		}
		pass(2*time.Minute + time.Second)
		want(t, "the first's share", len(first.allCalls()), 20)
		want(t, "the second's share", len(second.allCalls()), 10)
	})
}
