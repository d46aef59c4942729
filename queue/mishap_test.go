package queue_test

import (
	"context"
	"errors"
	"net"
	"runtime"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/internal/store"
	"github.com/mailroot/mailroot/queue"
)

func withHop(send envelope.TransportFunc) func() queue.Config {
	return func() queue.Config { return queue.Config{Hops: map[string]queue.Hop{"odd": {Transport: send}}} }
}

func TestATransportThatMisbehavesCostsOneAttempt(t *testing.T) {
	for name, misbehave := range map[string]func(*envelope.Envelope) error{
		"Goexit":               func(*envelope.Envelope) error { runtime.Goexit(); return nil },
		"a nil pointer":        func(*envelope.Envelope) error { return (*net.OpError)(nil) },
		"a nil cause":          func(*envelope.Envelope) error { return envelope.RecipientErrors{(*net.ParseError)(nil)} },
		"an emptied envelope":  func(env *envelope.Envelope) error { env.Recipients = nil; return busy },
		"a changed recipient":  func(env *envelope.Envelope) error { env.Recipients[0].Address = "x@y"; return busy },
		"a miscounted outcome": func(*envelope.Envelope) error { return envelope.RecipientErrors{nil, nil} },
	} {
		t.Run(name, func(t *testing.T) {
			var tried sync.Map
			var next peer
			bubble(t, withHop(func(ctx context.Context, env *envelope.Envelope, msg *envelope.Message) error {
				if _, again := tried.LoadOrStore(env.ID, true); !again {
					return misbehave(env)
				}
				return next.Send(ctx, env, msg)
			}), func(t *testing.T, r *rig) {
				for _, address := range addresses(20) {
					env := routedTo("odd", address)
					env.ID = string(address)
					r.submit(env)
				}
				pass(5 * time.Minute)
				next.wantRecipients(t, addresses(20)...)
			})
		})
	}
}

func TestCloseWalksAwayFromATransportThatHangs(t *testing.T) {
	bubble(t, defaults, func(t *testing.T, r *rig) {
		r.during = func(context.Context) error { time.Sleep(time.Hour); return busy }
		r.post("a@example.net")
		pass(0)
		began := time.Now()
		if r.reopen(); time.Since(began) > 15*time.Second {
			t.Errorf("Close took %v", time.Since(began))
		}
		r.wantStates(queue.StateReady)
		pass(time.Hour)
	})
}

func TestMessagesThatATransportChokesOnDoNotHoldUpTheRest(t *testing.T) {
	var next peer
	bubble(t, withHop(func(ctx context.Context, env *envelope.Envelope, msg *envelope.Message) error {
		if env.Recipients[0].Address.Domain() == "example.net" {
			return errors.New("no such customer")
		}
		return next.Send(ctx, env, msg)
	}), func(t *testing.T, r *rig) {
		for _, address := range addresses(100) {
			r.submit(routedTo("odd", address))
		}
		pass(time.Second)
		r.submit(routedTo("odd", "a@example.org"))
		pass(2 * time.Minute)
		next.wantRecipients(t, "a@example.org")
		pass(10 * time.Minute)
		r.submit(routedTo("odd", "b@example.org"))
		pass(0)
		next.wantRecipients(t, "a@example.org", "b@example.org")
	})
}

func TestAHopThatWasDownWhenItWasSuspendedGetsItsMail(t *testing.T) {
	bubble(t, defaults, func(t *testing.T, r *rig) {
		r.during = func(context.Context) error { time.Sleep(time.Second); return nil }
		r.fail(errDown)
		r.post(addresses(50)...)
		pass(time.Hour)
		mailtest.Must(t, r.SuspendHop(t.Context(), envelope.DefaultHop))
		pass(100 * time.Hour)
		r.fail(nil)
		mailtest.Must(t, r.ResumeHop(t.Context(), envelope.DefaultHop))
		pass(time.Minute)
		r.wantRecipients(t, addresses(50)...)
	})
}

func TestAGlitchAfterALongStopDoesNotExpireTheWholeQueue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, "", queue.Config{})
		r.post(addresses(100)...)
		pass(100 * time.Hour)
		r.fail(errDown)
		r.start()
		pass(5 * time.Second)
		tried := len(r.tries())
		r.fail(nil)
		if pass(time.Hour); len(r.reports()) > tried {
			t.Errorf("%d messages were returned after %d attempts", len(r.reports()), tried)
		}
	})
}

func TestWhatAHopSaidOfOneMessageIsNotTheFateOfOthers(t *testing.T) {
	dead := &peer{outage: &envelope.Status{Code: 554, Text: "Not for secret@example.org", Remote: "mx", Err: envelope.ErrUnavailable}}
	cfg := func() queue.Config {
		return queue.Config{Hops: map[string]queue.Hop{"dead": {Transport: dead}}, DelayReportAfter: 10 * time.Minute}
	}
	bubble(t, cfg, func(t *testing.T, r *rig) {
		for _, address := range addresses(100) {
			r.submit(routedTo("dead", address))
		}
		pass(15 * time.Minute)
		quoted := 0
		for _, report := range r.reports() {
			if strings.Contains(report.text, "secret@") || strings.Contains(report.text, "Action: failed") {
				quoted++
			}
		}
		if quoted != len(dead.tries()) {
			t.Errorf("%d reports of %d attempts", quoted, len(dead.tries()))
		}
	})
}

func TestMailGoesOnAfterTheClockIsSetBack(t *testing.T) {
	cfg := queue.Config{Store: queue.MemoryStore()}
	today := newRig(t, "", cfg)
	today.post(addresses(50)...)
	mailtest.Must(t, today.Close())
	bubble(t, func() queue.Config { return cfg }, func(t *testing.T, r *rig) { // where it is the year 2000
		pass(0)
		r.wantRecipients(t, addresses(50)...)
	})
}

func TestAQuarantinedBodyStaysOutOfABounce(t *testing.T) {
	r := newRig(t, "", queue.Config{})
	mailtest.Must(t, r.Quarantine().Send(t.Context(), mailtest.Envelope(sender, "a@example.net"), mailtest.Message(t, letter)))
	r.did(queue.Result{Changed: 1})(r.Bounce(t.Context(), queue.Filter{All: true}))
	r.drain()
	wantText(t, r.reports()[0].text, []string{"Subject: Invoice"}, "the body")
}

func TestRunTakesOverWhatAStoppedDrainGaveBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, "", queue.Config{})
		r.during = func(context.Context) error { time.Sleep(time.Second); return nil }
		r.post(addresses(20)...)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second/2)
		defer cancel()
		go func() { _ = r.Drain(ctx) }()
		pass(0)
		r.start()
		pass(5 * time.Second)
		r.wantRecipients(t, addresses(20)...)
	})
}

// A slowStore takes a second to replace a message for "slow".
type slowStore struct{ store.Store }

func (s slowStore) Commit(ctx context.Context, change *store.Change) error {
	if len(change.Add) > 0 && len(change.Remove) > 0 && strings.Contains(string(change.Add[0].Data), "slow@") {
		time.Sleep(time.Second)
	}
	return s.Store.Commit(ctx, change)
}

func TestAVerbFollowsAMessageThroughThePipeline(t *testing.T) {
	for _, c := range []struct {
		filter queue.Filter
		agent  time.Duration
		want   queue.Result
	}{
		{queue.Filter{Recipient: "slow@example.net"}, 0, queue.Result{Changed: 1}},
		{queue.Filter{Recipient: "slow@example.net", States: []queue.State{queue.StateSubmitted, queue.StateReady}}, time.Second, queue.Result{Changed: 1}},
		{queue.Filter{Recipient: "slow@example.net", States: []queue.State{queue.StateSubmitted, queue.StateRetry}}, time.Second, queue.Result{}},
	} {
		bubble(t, func() queue.Config {
			inner := store.Handle(queue.MemoryStore())
			return queue.Config{
				Pipeline: onSubmitted(func(context.Context, *agent.Mail) error { time.Sleep(c.agent); return nil }),
				Store: queue.Store(store.NewHandle(func() (store.Store, error) {
					s, err := inner.Open()
					return slowStore{s}, err
				})),
			}
		}, func(t *testing.T, r *rig) {
			mailtest.Must(t, r.SuspendHop(t.Context(), envelope.DefaultHop))
			r.post("slow@example.net")
			pass(0)
			r.post("other@example.net")
			pass(time.Millisecond)
			r.did(c.want)(r.Remove(t.Context(), c.filter))
		})
	}
}
