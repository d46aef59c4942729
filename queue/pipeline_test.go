package queue_test

import (
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/queue"
)

func withHook(hook func(context.Context, *agent.Mail) error) func() queue.Config {
	return func() queue.Config { return queue.Config{Pipeline: onSubmitted(hook)} }
}

func TestAgentsRunOnceHoweverOftenDeliveryIsTried(t *testing.T) {
	var calls atomic.Int32
	bubble(t, withHook(func(_ context.Context, m *agent.Mail) error {
		calls.Add(1)
		return errors.Join(m.Message.Header.Add("X-Tag", "1"), m.AddRecipients("copy@example.net"))
	}), func(t *testing.T, r *rig) {
		r.fail(busy)
		r.post("a@example.net")
		pass(time.Hour)
		r.reopen()
		r.fail(nil)
		r.drain()
		r.wantRecipients(t, "a@example.net", "copy@example.net")
		if calls.Load() != 1 || strings.Count(r.all()[0].text, "X-Tag") != 1 {
			t.Errorf("%d calls gave\n%s", calls.Load(), r.all()[0].text)
		}
	})
}

func TestDeferGoesBackToTheMessageAsQueued(t *testing.T) {
	var calls atomic.Int32
	bubble(t, withHook(func(_ context.Context, m *agent.Mail) error {
		if calls.Add(1) > 3 {
			return nil
		}
		if err := errors.Join(m.Message.Header.Add("X-Tag", "1"), m.Submit(mailtest.Envelope("", "copy@example.net"), m.Message)); err != nil {
			return err
		}
		return agent.Defer(time.Hour, "not yet")
	}), func(t *testing.T, r *rig) {
		r.post("a@example.net")
		pass(3*time.Hour - time.Second)
		wantText(t, r.wantStates(queue.StateSubmitted)[0].Reason, []string{"not yet"})
		pass(time.Second)
		r.wantRecipients(t, "a@example.net")
		wantText(t, r.all()[0].text, nil, "X-Tag")
	})
}

func TestABodyThatNoAgentHasPassedStaysOutOfReports(t *testing.T) {
	bubble(t, withHook(func(_ context.Context, m *agent.Mail) error {
		if m.Envelope.Sender == "" {
			return nil
		}
		return errors.New("the scanner's secret address is down")
	}), func(t *testing.T, r *rig) {
		r.post("a@example.net")
		pass(49 * time.Hour)
		r.wantStates()
		wantText(t, r.reports()[1].text, []string{"Status: 4.4.7", "Subject: Invoice"}, "the body", "secret")
	})
}

func TestARejectionIsReportedAndTheReportMeetsTheAgents(t *testing.T) {
	bubble(t, withHook(func(_ context.Context, m *agent.Mail) error {
		if m.Envelope.Sender == "" {
			return m.Message.Header.Add("X-Seen", "yes")
		}
		return agent.Reject(550, "5.7.1", "No invoices")
	}), func(t *testing.T, r *rig) {
		r.post("a@example.net")
		pass(0)
		r.wantRecipients(t, sender)
		wantText(t, r.reports()[0].text, []string{"X-Seen: yes", "550 5.7.1 No invoices", "the body"})
	})
}

func TestAMessageThatPanicsAnAgentTwiceIsPoison(t *testing.T) {
	var mended atomic.Bool
	bubble(t, withHook(func(_ context.Context, m *agent.Mail) error {
		if m.Envelope.Recipients[0].Address == "bomb@example.net" && !mended.Load() {
			panic("boom")
		}
		return nil
	}), func(t *testing.T, r *rig) {
		r.post("bomb@example.net", "a@example.net")
		pass(0)
		r.wantStates(queue.StateSubmitted)
		pass(100 * time.Hour)
		wantText(t, r.wantStates(queue.StatePoison)[0].Reason, []string{"boom"})
		r.wantRecipients(t, "a@example.net")

		mended.Store(true)
		r.did(queue.Result{Changed: 1})(r.Release(t.Context(), queue.Filter{All: true}))
		pass(0)
		r.wantRecipients(t, "a@example.net", "bomb@example.net")
	})
}

func TestQuarantineHoldsUntilRelease(t *testing.T) {
	bubble(t, withHook(func(context.Context, *agent.Mail) error { return agent.Quarantine("looks odd") }), func(t *testing.T, r *rig) {
		r.post("a@example.net")
		pass(0)
		mailtest.Must(t, r.Quarantine().Send(t.Context(), mailtest.Envelope(sender, "b@example.net"), mailtest.Message(t, letter)))
		pass(100 * time.Hour)
		if reason := r.wantStates(queue.StateQuarantined, queue.StateQuarantined)[0].Reason; reason != "test: looks odd" {
			t.Errorf("reason %q", reason)
		}
		if events := r.eventsOf(envelope.EventQuarantine); len(events) != 2 || events[0].Agent != "test" {
			t.Errorf("events %+v", events)
		}
		r.did(queue.Result{Changed: 1})(r.Release(t.Context(), queue.Filter{Error: "ODD"}))
		pass(0)
		r.wantRecipients(t, "a@example.net")
	})
}

func TestRoutesLeadToHopsAndResubmitRoutesAfresh(t *testing.T) {
	partner := &peer{}
	routes := []agent.Route{{AddressSpace: "example.net"}, {AddressSpace: "example.org", Hop: "partner"}}
	r := newRig(t, "", queue.Config{Hops: map[string]queue.Hop{"partner": {Transport: partner}}, Pipeline: newPipeline(agent.Config{Routes: routes})})
	r.submit(mailtest.Envelope(sender, "a@example.net", "b@example.org", "c@elsewhere.example"))
	r.drain()
	r.wantRecipients(t, "a@example.net")
	partner.wantRecipients(t, "b@example.org")
	r.wantStates(queue.StateUnreachable)
	r.did(queue.Result{Skipped: 1})(r.Redirect(t.Context(), queue.Filter{All: true}, envelope.DefaultHop))

	r.cfg.Pipeline = newPipeline(agent.Config{Routes: append(routes, agent.Route{AddressSpace: "*", Hop: "partner"})})
	r.reopen()
	r.did(queue.Result{Changed: 1})(r.Resubmit(t.Context(), queue.Filter{All: true}))
	r.drain()
	partner.wantRecipients(t, "b@example.org", "c@elsewhere.example")
}
