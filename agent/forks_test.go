package agent_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"testing"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
)

func TestForksYieldsWhatMayStillBeDelivered(t *testing.T) {
	got := map[envelope.Address]bool{}
	look := agent.New("look", agent.Hooks{OnRoutedMessage: func(_ context.Context, m *agent.Mail) error {
		m.RemoveRecipients(agent.Quarantine("held"), "held@example.com")
		m.RemoveRecipients(agent.Reject(550, "5.7.1", "No"), "rejected@example.com")
		m.RemoveRecipients(nil, "dropped@example.com")
		for fork, held := range m.Forks() {
			got[fork.Envelope.Recipients[0].Address] = held
		}
		return nil
	}})
	p, err := agent.NewPipeline(agent.Config{Agents: []agent.Agent{look}, Routes: []agent.Route{{AddressSpace: "example.com"}}})
	mailtest.Must(t, err)
	env := mailtest.Envelope("a@example.com", "live@example.com", "held@example.com", "rejected@example.com", "dropped@example.com", "lost@example.net")
	_, err = p.Process(t.Context(), env, mailtest.Message(t, "Subject: s\n\nbody\n"))
	mailtest.Must(t, err)
	if want := map[envelope.Address]bool{"live@example.com": false, "held@example.com": true, "lost@example.net": true}; !maps.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestIsVerdictSeesThroughWrapping(t *testing.T) {
	if !agent.IsVerdict(fmt.Errorf("why: %w", agent.Discard("spam"))) || agent.IsVerdict(errors.New("down")) || agent.IsVerdict(nil) {
		t.Error("a verdict and a failure were confused")
	}
}

func TestKnownCharsetTellsAGuessFromADecoding(t *testing.T) {
	for params, want := range map[string]bool{"; charset=KOI8-R": true, "; charset=utf-7": false, "": false} {
		root, err := agent.Parts(mailtest.Message(t, "Content-Type: text/plain"+params+"\n\nbody\n"))
		mailtest.Must(t, err)
		if root.KnownCharset() != want {
			t.Errorf("%q: want %v", params, want)
		}
	}
}

func TestEditsToAnotherForkAreChecked(t *testing.T) {
	edit := func(change func(fork *agent.Mail)) *agent.Pipeline {
		return newPipeline(t, agent.Config{}, onSubmitted("edit", func(m *agent.Mail) error {
			m.Fork(local("b"), nil)
			for fork := range m.Forks() {
				if fork != m {
					change(fork)
				}
			}
			return nil
		}))
	}
	results := process(t, edit(func(fork *agent.Mail) { fork.Envelope.Recipients = to("b", "copy").Recipients }), to("a", "b"))
	equal(t, summary(results), "deliver a; deliver b copy")
	equal(t, results[1].Envelope.Recipients[1].Notify, envelope.NotifyNever)
	contains(t, deferred(t, edit(func(fork *agent.Mail) { fork.Message = nil }), to("a", "b")), "no message")
}

func TestForkByMakesOneForkForEachKey(t *testing.T) {
	p := newPipeline(t, agent.Config{}, onSubmitted("fork", func(m *agent.Mail) error {
		m.ForkBy(func(r envelope.Recipient) string { return r.Address.Local()[1:] }, func(fork *agent.Mail) error {
			if fork.Envelope.Recipients[0].Address.Local() == "c2" {
				return agent.Reject(550, "5.7.1", "No")
			}
			return nil
		})
		return nil
	}))
	equal(t, summary(process(t, p, to("a1", "b", "c2", "d1", "e"))), "deliver b e; deliver a1 d1; fail c2 5.7.1")
}

func BenchmarkACallForEachOfManyRecipients(b *testing.B) {
	env := to()
	for i := range 5000 {
		env.Recipients = append(env.Recipients, to(fmt.Sprint("u", i)).Recipients...)
	}
	each := func(f func(*agent.Mail, address)) func(*agent.Mail) {
		return func(m *agent.Mail) {
			for _, r := range m.Envelope.Recipients {
				f(m, r.Address)
			}
		}
	}
	for name, f := range map[string]func(*agent.Mail){
		"SetRoutingOverride": each(func(m *agent.Mail, a address) { mailtest.Must(b, m.SetRoutingOverride(a, "example.org")) }),
		"Fork":               each(func(m *agent.Mail, a address) { m.Fork(func(r envelope.Recipient) bool { return r.Address == a }, nil) }),
		"ForkBy":             func(m *agent.Mail) { m.ForkBy(func(r envelope.Recipient) string { return string(r.Address) }, nil) },
	} {
		b.Run(name, func(b *testing.B) {
			p := newPipeline(b, agent.Config{}, agent.New("many", agent.Hooks{OnResolvedMessage: hook(func(m *agent.Mail) error { f(m); return nil })}))
			for b.Loop() {
				_, err := p.Process(b.Context(), env, hello(b))
				mailtest.Must(b, err)
			}
		})
	}
}
