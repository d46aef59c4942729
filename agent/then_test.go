package agent_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
)

func add(names ...string) func(*agent.Mail) error {
	return func(m *agent.Mail) error { return m.AddRecipients(addresses(names...)...) }
}

func submit(from address, name string) func(*agent.Mail) error {
	return func(m *agent.Mail) error {
		if m.Envelope.Origin.Channel != "" {
			return nil
		}
		return m.Submit(mailtest.Envelope(from, addresses(name)...), m.Message)
	}
}

func TestThenMapsOutcomesBack(t *testing.T) {
	config := directory(t, group("fine", "a", "b"), group("stale", "a", "gone"), group("worse", "gone", "busy"),
		agent.Entry{Address: "list@example.net", Members: addresses("a", "gone"), Owner: "boss@example.org"})
	config.Domains = nil
	config.Routes = []agent.Route{{AddressSpace: "example.net"}, {AddressSpace: "example.org"}, {AddressSpace: "example.com"}}
	for _, c := range []struct {
		name, given string
		hook        func(*agent.Mail) error
		codes, sent string
	}{
		{"groups", "fine stale worse", returns(nil), "ok 550 450", "a b gone busy"},
		{"a group with an owner", "list", returns(nil), "ok", "a gone; boss@example.org"},
		{"duplicates", "gone a gone", returns(nil), "550 ok 550", "gone a"},
		{"no route", "a b@nowhere.test", returns(nil), "ok 451", "a"},
		{"discarded", "a", returns(agent.Discard("")), "ok", ""},
		{"nowhere to quarantine", "a", returns(agent.Quarantine("")), "451", ""},
		{"rewritten", "a b", func(m *agent.Mail) error { m.Envelope.Recipients[1].Address = "gone@example.net"; return nil }, "ok 550", "a gone"},
		{"reordered", "busy a", func(m *agent.Mail) error { slices.Reverse(m.Envelope.Recipients); return nil }, "450 ok", "a busy"},
		{"redirected", "a b", func(m *agent.Mail) error { return m.Redirect(addresses("c", "busy")...) }, "450 450", "c busy"},
		{"removed", "a b c", func(m *agent.Mail) error {
			m.RemoveRecipients(agent.Reject(554, "", "No"), "a@example.net")
			m.RemoveRecipients(nil, "b@example.net")
			return nil
		}, "554 ok ok", "c"},
		{"a copy goes first", "a", add("c", "a"), "ok", "c; a"},
		{"a busy copy holds all", "a b", add("busy"), "451 451", "busy"},
		{"a dead copy is not blamed", "a", add("gone"), "ok", "gone; a"},
		{"a busy submission holds all", "a", submit("", "busy"), "451", "busy"},
		{"a dead submission is not reported to the sender", "a", submit(sender, "gone"), "ok", "gone; a"},
		{"but it is to another", "a", submit("bot@example.org", "gone"), "ok", "gone; bot@example.org; a"},
	} {
		t.Run(c.name, func(t *testing.T) {
			var next sink
			env := to(strings.Fields(c.given)...)
			own := onSubmitted("a", func(m *agent.Mail) error {
				if m.Envelope.Sender == "" {
					return nil
				}
				return c.hook(m)
			})
			err := newPipeline(t, config, own).Then(&next).Send(t.Context(), env, hello(t))
			equal(t, codes(err, len(env.Recipients)), c.codes)
			equal(t, next.String(), c.sent)
		})
	}
}

func TestThenDoesNotShowACopysAddress(t *testing.T) {
	err := newPipeline(t, agent.Config{}, onRouted("bcc", add("busy"))).Then(&sink{}).Send(t.Context(), to("a"), hello(t))
	lacks(t, envelope.Classify(err, 1)[0].Reply(), "busy")
	contains(t, err, "busy@example.net")
}

func TestThenQuarantines(t *testing.T) {
	var next, held sink
	p := newPipeline(t, agent.Config{Quarantine: &held}, onSubmitted("judge", func(m *agent.Mail) error {
		m.Fork(func(r envelope.Recipient) bool { return r.Address.Local() != "a" }, returns(agent.Quarantine("odd")))
		return nil
	}))
	equal(t, codes(p.Then(&next).Send(t.Context(), to("a", "b"), hello(t)), 2), "ok ok")
	equal(t, next.String()+"|"+held.String(), "a|b")
	equal(t, held.got[0].Envelope.Properties[agent.PropertyQuarantineReason], "odd")
	equal(t, codes(p.Then(&next).Send(t.Context(), to("a", "gone"), hello(t)), 2), "ok 451")
}

func TestThenReportsOnMarkedMailItself(t *testing.T) {
	var next sink
	p := newPipeline(t, agent.Config{}, onSubmitted("protect", func(m *agent.Mail) error {
		m.Require("encrypt")
		m.Satisfy("encrypt")
		return nil
	}))
	mailtest.Must(t, p.Then(&next).Send(t.Context(), to("gone"), hello(t)))
	equal(t, next.String(), "gone; "+sender)
	contains(t, mailtest.Text(t, next.got[1].Message), "gone@example.net")
	lacks(t, mailtest.Text(t, next.got[1].Message), "secret")
}

func TestThenPassesOnWhatTheTransportDoes(t *testing.T) {
	for _, p := range []*agent.Pipeline{newPipeline(t, agent.Config{}), newPipeline(t, agent.Config{}, onRouted("a", returns(nil)))} {
		down := envelope.TransportFunc(func(context.Context, *envelope.Envelope, *envelope.Message) error {
			return fmt.Errorf("%w: %w", envelope.ErrUnavailable, &envelope.Status{Code: 421})
		})
		err := p.Then(down).Send(t.Context(), to("a", "b"), hello(t))
		equal(t, errors.Is(err, envelope.ErrUnavailable), true)
		equal(t, codes(err, 2), "421 421")

		broken := envelope.TransportFunc(func(context.Context, *envelope.Envelope, *envelope.Message) error { panic("oops") })
		equal(t, codes(p.Then(broken).Send(t.Context(), to("a"), hello(t)), 1), "451")
		equal(t, codes(p.Then(&sink{}).Send(t.Context(), to(), hello(t)), 1), "554")
	}
}

// Whatever a hook does to the list, a recipient that is left and fails for now is
// never answered with success, and nobody gets the message twice.
func TestThenLosesNoTemporaryFailure(t *testing.T) {
	names := rapid.SampledFrom([]string{"a", "b", "c", "busy1", "busy2", "gone"})
	rapid.Check(t, func(r *rapid.T) {
		given, edited := rapid.SliceOfN(names, 1, 5).Draw(r, "given"), rapid.SliceOfN(names, 0, 5).Draw(r, "edited")
		var next sink
		p := newPipeline(t, agent.Config{}, onRouted("edit", func(m *agent.Mail) error {
			m.Envelope.Recipients = to(edited...).Recipients
			return nil
		}))
		got := codes(p.Then(&next).Send(t.Context(), to(given...), hello(t)), len(given))
		busy := strings.Contains(fmt.Sprint(edited), "busy")
		if busy != strings.Contains(got, "45") {
			r.Fatalf("the answer was %s", got)
		}
		sent := strings.Fields(strings.ReplaceAll(next.String(), ";", ""))
		want := slices.Compact(slices.Sorted(slices.Values(edited)))
		if slices.Sort(sent); !busy && !slices.Equal(sent, want) {
			r.Fatalf("sent to %v", sent)
		}
	})
}
