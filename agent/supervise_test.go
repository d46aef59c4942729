package agent_test

import (
	"context"
	"errors"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mailroot/mailroot/agent"
)

func TestAHookThatCrashesDefers(t *testing.T) {
	for want, crash := range map[string]func(*agent.Mail) error{
		"panic: oops": func(*agent.Mail) error { panic("oops") },
		"Goexit":      func(*agent.Mail) error { runtime.Goexit(); return nil },
		"in a fork": func(m *agent.Mail) error {
			m.Fork(local("a"), func(*agent.Mail) error { panic("in a fork") })
			return nil
		},
	} {
		d := deferred(t, newPipeline(t, agent.Config{}, onRouted("bad", crash)), to("a"))
		contains(t, d, want)
		equal(t, d.Agent, "bad")
		equal(t, errors.Is(d, agent.ErrCrashed), true)
	}
}

func TestAHookThatLeavesNonsenseDefers(t *testing.T) {
	for want, spoil := range map[string]func(*agent.Mail){
		"no envelope":        func(m *agent.Mail) { m.Envelope = nil },
		"no message":         func(m *agent.Mail) { m.Message = nil },
		"sender: invalid":    func(m *agent.Mail) { m.Envelope.Sender = "a b" },
		"recipient: invalid": func(m *agent.Mail) { m.Envelope.Recipients[0].Address = "a@b\r\nDATA" },
	} {
		p := newPipeline(t, agent.Config{}, onRouted("bad", func(m *agent.Mail) error { spoil(m); return nil }))
		contains(t, deferred(t, p, to("a")), want)
	}
}

func TestEachHookHasItsOwnDeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		wait := func(name string, d time.Duration) agent.Agent {
			return agent.New(name, agent.Hooks{OnRoutedMessage: func(ctx context.Context, _ *agent.Mail) error {
				select {
				case <-time.After(d):
					return nil
				case <-ctx.Done():
					return ctx.Err()
				}
			}})
		}
		p := newPipeline(t, agent.Config{Timeout: time.Minute}, wait("a", 59*time.Second), wait("b", 59*time.Second))
		equal(t, summary(process(t, p, to("a"))), "deliver a")
		equal(t, summary(process(t, newPipeline(t, agent.Config{Timeout: -1}, wait("a", time.Hour)), to("a"))), "deliver a")

		d := deferred(t, newPipeline(t, agent.Config{}, wait("a", time.Hour)), to("a"))
		equal(t, errors.Is(d, context.DeadlineExceeded), true)
		equal(t, errors.Is(d, agent.ErrCrashed), false)
	})
}

func TestAHookThatHangsIsAbandonedUpToTheCap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log eventLog
		free := make(chan struct{})
		p := newPipeline(t, agent.Config{Timeout: time.Minute, MaxAbandoned: 2, OnEvent: log.add},
			onSubmitted("hang", func(m *agent.Mail) error { <-free; m.Record("late", ""); return prefix("x")(m) }),
			onRouted("later", returns(nil)))
		start := time.Now()
		for _, crashed := range []bool{true, true, false} {
			equal(t, errors.Is(deferred(t, p, to("a")), agent.ErrCrashed), crashed)
		}
		equal(t, time.Since(start), 2*61*time.Second)

		close(free)
		synctest.Wait()
		equal(t, p.Agents()[1].Hooks[0].Calls, 0)
		lacks(t, log.lines(), "OnSubmittedMessage late")
		equal(t, summary(process(t, p, to("a"))), "deliver a")
	})
}

func TestTheCallerLeavingIsNoCrash(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		free := make(chan struct{})
		defer close(free)
		p := newPipeline(t, agent.Config{Timeout: -1}, onSubmitted("hang", func(*agent.Mail) error { <-free; return nil }))
		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		for range 2 {
			_, err := p.Process(ctx, to("a"), hello(t))
			equal(t, errors.Is(err, context.DeadlineExceeded), true)
			equal(t, errors.Is(err, agent.ErrCrashed), false)
		}
		equal(t, p.Agents()[0].Hooks[0].Calls, 1)
	})
}

func TestADirectoryThatFailsDefers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		free := make(chan struct{})
		defer close(free)
		for want, lookup := range map[string]func() (agent.Entry, error){
			"no route to LDAP": func() (agent.Entry, error) { return agent.Entry{}, errors.New("no route to LDAP") },
			"panicked":         func() (agent.Entry, error) { panic("oops") },
			"abandoned":        func() (agent.Entry, error) { <-free; return agent.Entry{}, nil },
			"mend the entry":   func() (agent.Entry, error) { return agent.Entry{Members: []address{"not valid"}}, nil },
		} {
			down := agent.DirectoryFunc(func(context.Context, address) (agent.Entry, error) { return lookup() })
			d := deferred(t, newPipeline(t, agent.Config{Directory: down}), to("a"))
			contains(t, d, want)
			equal(t, d.Status.Reply(), "451 4.4.3 Directory unavailable")
			equal(t, errors.Is(d, agent.ErrCrashed), false)
		}
	})
}
