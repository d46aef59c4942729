package agent_test

import (
	"errors"
	"fmt"
	"testing"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
)

func subjects(results []agent.Result) (list []string) {
	for _, r := range results {
		list = append(list, r.Message.Header.Get("Subject"))
	}
	return list
}

func TestForksGoOnWithTheNextAgent(t *testing.T) {
	p := newPipeline(t, agent.Config{},
		onSubmitted("fork", func(m *agent.Mail) error {
			m.Fork(local("nobody"), returns(errors.New("called")))
			m.Fork(local("b"), prefix("b"))
			m.Fork(local("c"), returns(agent.Reject(550, "5.7.1", "No")))
			return prefix("a")(m)
		}),
		onSubmitted("next", prefix("n")))
	results := process(t, p, to("a", "b", "c"))
	equal(t, summary(results), "deliver a; deliver b; fail c 5.7.1")
	equal(t, subjects(results), []string{"nahello", "nbhello", "hello"})
}

func TestForksShareStateAndTheLastIsKnown(t *testing.T) {
	var calls []string
	p := newPipeline(t, agent.Config{},
		onSubmitted("fork", func(m *agent.Mail) error {
			*agent.State[int](m) = 100
			for _, r := range m.Envelope.Recipients {
				m.Fork(local(r.Address.Local()), nil)
			}
			return nil
		}),
		onSubmitted("drop", func(m *agent.Mail) error { m.RemoveRecipients(nil, "c@EXAMPLE.net"); return nil }),
		onRouted("count", func(m *agent.Mail) error {
			*agent.State[int](m)++
			calls = append(calls, fmt.Sprint(*agent.State[int](m), m.LastFork()))
			return nil
		}))
	for range 2 {
		equal(t, summary(process(t, p, to("a", "b", "c"))), "deliver a; deliver b")
	}
	equal(t, calls, []string{"1 false", "2 true", "1 false", "2 true"})
}

func TestSubmittedMailMeetsTheEventsAndOutlivesAVerdict(t *testing.T) {
	p := newPipeline(t, agent.Config{NewID: func() string { return "new" }},
		onRouted("copy", func(m *agent.Mail) error {
			if m.Envelope.Origin.Source == "copy" {
				return nil
			}
			contains(t, m.Submit(to("no good@"), m.Message), "invalid address")
			contains(t, m.Submit(to(), m.Message), "recipient")
			m.BypassAntiSpam()
			return errors.Join(m.Submit(m.Envelope.WithRecipients(envelope.Recipient{Address: "audit@example.net"}), m.Message), agent.Discard("copied"))
		}),
		onSubmitted("tag", prefix("t")))
	results := process(t, p, to("a"))
	equal(t, subjects(results), []string{"tthello"})
	equal(t, results[0].Envelope, &envelope.Envelope{
		ID: "new", Sender: sender, Origin: envelope.Origin{Channel: envelope.ChannelAgent, Source: "copy"}, Properties: map[string]string{},
		Recipients: []envelope.Recipient{{Address: "audit@example.net", Notify: envelope.NotifyNever}},
	})
}

func TestRunawayAgentsAreStopped(t *testing.T) {
	chain := onSubmitted("chain", func(m *agent.Mail) error { return m.Submit(m.Envelope, m.Message) })
	contains(t, deferred(t, newPipeline(t, agent.Config{}, chain), to("a")), "more than 8 messages")

	var endless func(*agent.Mail) error
	endless = func(m *agent.Mail) error { m.Fork(local("a"), endless); return nil }
	contains(t, deferred(t, newPipeline(t, agent.Config{MaxCopies: 50}, onSubmitted("fork", endless)), to("a")), "more than 50 forks")

	deaf := onSubmitted("deaf", func(m *agent.Mail) error {
		for range 10 {
			_ = m.Submit(m.Envelope, m.Message)
		}
		return nil
	})
	contains(t, deferred(t, newPipeline(t, agent.Config{MaxCopies: 50}, deaf), to("a")), "more than 50 forks")
}

func TestDirectEditsOfRecipientsAreTraced(t *testing.T) {
	// The hook is given a, b and c. A capital letter asks for that ORCPT.
	for edit, want := range map[string]string{
		"cba":  "c<c b<b a<a",
		"axc":  "a<a x<b c<c",
		"xyz":  "x<a y<b z<c",
		"abcx": "a<a b<b c<c x+",
		"xabc": "x+ a<a b<b c<c",
		"xyzw": "x<a y<b z<c w+",
		"bcx":  "b<b c<c x+",
		"x":    "x<a",
		"abca": "a<a b<b c<c",
		"xBac": "x+ B<b a<a c<c",
	} {
		var got string
		p := newPipeline(t, agent.Config{},
			onSubmitted("edit", func(m *agent.Mail) error {
				m.Envelope.Recipients = nil
				for _, name := range edit {
					r := envelope.Recipient{Address: addresses(string(name))[0]}
					if name == 'B' {
						r.Original = envelope.OriginalRecipient{Type: "rfc822", Address: "b@example.net"}
					}
					m.Envelope.Recipients = append(m.Envelope.Recipients, r)
				}
				return nil
			}),
			onRouted("look", func(m *agent.Mail) error {
				for i, from := range m.Provenance() {
					r := m.Envelope.Recipients[i]
					equal(t, r.Notify == envelope.NotifyNever, from.How == agent.Added)
					if got += " " + r.Address.Local(); from.How == agent.Added {
						got += "+"
					} else {
						got += "<" + from.Given.Local()
					}
				}
				return nil
			}))
		process(t, p, to("a", "b", "c"))
		equal(t, got[1:], want)
	}
}

func TestHeldMailGoesOnFromWhereItStopped(t *testing.T) {
	reason := "first"
	p := newPipeline(t, agent.Config{},
		onSubmitted("tag", prefix("t")),
		onRouted("hold", func(m *agent.Mail) error {
			if m.Released("first") {
				m.Envelope.SetProperty("hold.knew", "yes")
			}
			return agent.Quarantine(reason)
		}),
		onRouted("later", prefix("l")))
	results := process(t, p, to("a"))
	results = again(t, p, results[0])
	equal(t, summary(results), "quarantine a 5.7.1")

	agent.Release(results[0].Envelope)
	reason = "second\xff"
	results = again(t, p, results[0])
	equal(t, summary(results), "quarantine a 5.7.1")

	agent.Release(results[0].Envelope)
	results = again(t, p, results[0])
	equal(t, summary(results), "deliver a")
	equal(t, subjects(results), []string{"lthello"})
	equal(t, results[0].Envelope.Properties["hold.knew"], "yes")
	lacks(t, results[0].Envelope.Properties, "mailroot.progress")
	lacks(t, results[0].Envelope.Properties, agent.PropertyQuarantineAgent)
}

func TestReleaseOverrulesOnlyOneAgent(t *testing.T) {
	p := newPipeline(t, agent.Config{}, onRouted("one", returns(agent.Quarantine("odd"))), onRouted("two", returns(agent.Quarantine("odd"))))
	held := process(t, p, to("a"))[0]
	agent.Release(held.Envelope)
	equal(t, again(t, p, held)[0].Envelope.Properties[agent.PropertyQuarantineAgent], "two")

	plain := to("a")
	agent.Release(plain)
	equal(t, plain, to("a"))
}

func TestAViewIsReadButNeverLeaves(t *testing.T) {
	var read []string
	p := newPipeline(t, agent.Config{},
		onSubmitted("decrypt", func(m *agent.Mail) error {
			m.SetView(mailtest.Message(t, "Subject: inner\n\nclear"))
			return nil
		}),
		onRouted("scan", func(m *agent.Mail) error {
			root, err := m.Parts()
			mailtest.Must(t, err)
			text, _, err := root.Text(100)
			read = append(read, text+" "+m.View().Header.Get("Subject"))
			contains(t, m.EditParts(func(*agent.Part) error { return nil }), "view")
			return errors.Join(err, agent.Quarantine("odd"))
		}))
	held := process(t, p, to("a"))[0]
	equal(t, held.Message, hello(t))
	agent.Release(held.Envelope)
	equal(t, again(t, p, held)[0].Message, hello(t))
	equal(t, read, []string{"clear inner", "clear inner"})
}

func TestObligations(t *testing.T) {
	mark := onSubmitted("mark", func(m *agent.Mail) error { m.Require("encrypt"); return nil })
	encrypt := onRouted("encrypt", func(m *agent.Mail) error {
		if m.Required("encrypt") {
			m.Message.Body = envelope.NewBody([]byte("cipher\r\n"))
			m.Satisfy("encrypt")
		}
		return nil
	})
	p := newPipeline(t, directory(t, mailbox("a")), mark, encrypt)
	results := process(t, p, to("a", "unknown"))
	equal(t, summary(results), "deliver a; fail unknown 5.1.1")
	for _, r := range results {
		lacks(t, mailtest.Text(t, r.Message), "secret")
		equal(t, r.Envelope.Return, envelope.ReturnHeaders)
	}

	mailtest.Must(t, p.SetEnabled("encrypt", false))
	d := deferred(t, p, to("a"))
	contains(t, d, `agent "mark" requires "encrypt"`)

	marked := to("a")
	marked.SetProperty("mailroot.require.encrypt", "mark")
	contains(t, deferred(t, newPipeline(t, agent.Config{}), marked), `requires "encrypt"`)

	leak := onSubmitted("leak", func(m *agent.Mail) error {
		if m.Envelope.Origin.Channel == envelope.ChannelAgent {
			return nil
		}
		return errors.Join(m.Submit(to("copy"), m.Message), agent.Discard("moved"))
	})
	contains(t, deferred(t, newPipeline(t, agent.Config{}, leak), marked), "requires")
}
