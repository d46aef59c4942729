package agent_test

import (
	"bytes"
	"testing"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/replay"
)

func rejects(names ...string) func(*agent.Mail) error {
	return func(m *agent.Mail) error {
		m.RemoveRecipients(agent.Reject(550, "5.7.1", "No"), addresses(names...)...)
		return nil
	}
}

func onHeaders(name string, f func(*agent.Mail) error) agent.Agent {
	return agent.New(name, agent.Hooks{OnEndOfHeaders: hook(f)})
}

func TestARejectedForkThatWillBeHeldMeetsTheLaterReceiveAgents(t *testing.T) {
	for _, first := range []agent.Agent{onHeaders("some", rejects("a")), onData("some", rejects("a"))} {
		var next, held sink
		p := newPipeline(t, agent.Config{Quarantine: &held}, first, onData("filter", prefix("clean ")))
		mailtest.Must(t, transact(t, p.NewReceiver(stranger, &next), "a", "b"))
		equal(t, held.String()+" | "+next.String(), "a | b")
		equal(t, held.got[0].Message.Header.Get("Subject"), "clean hello")
	}
}

func TestRejectionsThatAddUpToEveryoneRefuseTheMessage(t *testing.T) {
	var next, held sink
	p := newPipeline(t, agent.Config{Quarantine: &held}, onHeaders("one", rejects("a")), onData("two", rejects("b")),
		onData("late", func(*agent.Mail) error { t.Error("refused mail met another agent"); return nil }))
	equal(t, codes(transact(t, p.NewReceiver(stranger, &next), "a", "b"), 1), "550")
	equal(t, held.String()+next.String(), "")
}

func TestEachVerdictOfTheConversationNeedsItsOwnRelease(t *testing.T) {
	var next, held sink
	p := newPipeline(t, agent.Config{Quarantine: &held}, onHeaders("spam", returns(agent.Quarantine("spam"))),
		onData("virus", returns(agent.Quarantine("virus"))), onData("policy", rejects("a")))
	mailtest.Must(t, transact(t, p.NewReceiver(stranger, &next), "a", "b"))
	equal(t, held.String(), "b; a")
	result := held.got[1]
	for _, want := range []string{"spam", "virus", "policy"} {
		equal(t, result.Envelope.Properties[agent.PropertyQuarantineAgent], want)
		agent.Release(result.Envelope)
		result = again(t, p, result)[0]
	}
	equal(t, result.Fate, agent.FateDeliver)
}

func TestAReplayedExportOfHeldMailMeetsEveryAgent(t *testing.T) {
	p := newPipeline(t, agent.Config{}, onSubmitted("scan", prefix("scanned ")), onRouted("hold", returns(agent.Quarantine("why"))))
	held := process(t, p, to("a"))[0]
	var file bytes.Buffer
	mailtest.Must(t, replay.Write(&file, held.Envelope, held.Message))
	env, msg, err := replay.Parse(&file)
	mailtest.Must(t, err)
	equal(t, env.Properties, held.Envelope.Properties)
	equal(t, again(t, p, agent.Result{Envelope: env, Message: msg})[0].Message.Header.Get("Subject"), "scanned scanned hello")
}

func TestResubmittedMailMeetsTheEventsButIsNotForwardedTwice(t *testing.T) {
	ann := mailbox("ann", "home@example.org")
	ann.KeepCopy = true
	config := directory(t, ann)
	config.Routes = []agent.Route{{AddressSpace: "example.net", Hop: "in"}, {AddressSpace: "*", Hop: "out"}}
	events := 0
	p := newPipeline(t, config, agent.New("count", everywhere(func(string) error { events++; return nil })))
	results := process(t, p, to("ann"))
	equal(t, summary(results), "deliver ann >in; deliver home@example.org >out")
	equal(t, summary(again(t, p, results[0])), "deliver ann >in")
	equal(t, events, 8)
	lacks(t, results[0].Envelope.Properties, "home")
}

func TestACopyOfMailRefusedOnItsHeaderWaitsForTheBody(t *testing.T) {
	var next sink
	p := newPipeline(t, agent.Config{}, onHeaders("copy", func(m *agent.Mail) error {
		mailtest.Must(t, m.AddRecipients("audit@example.net"))
		return rejects("a")(m)
	}), onData("filter", prefix("clean ")))
	equal(t, codes(transact(t, p.NewReceiver(stranger, &next), "a"), 1), "550")
	equal(t, next.String(), "audit")
	equal(t, next.got[0].Message.Body, hello(t).Body)
	equal(t, next.got[0].Message.Header.Get("Subject"), "clean hello")
}

func TestAVerdictOnRcptFollowsTheRecipientThatTheServerAdds(t *testing.T) {
	var next, held sink
	p := newPipeline(t, agent.Config{Quarantine: &held}, agent.New("hold", agent.Hooks{
		OnRcptToCommand: rcpt(func(_ *agent.Session, r *envelope.Recipient) error {
			if r.Address.Local() == "b" {
				return nil
			}
			return agent.Quarantine("why")
		})}))
	ctx, r, env := t.Context(), p.NewReceiver(stranger, &next), to()
	mailtest.Must(t, r.Mail(ctx, env))
	for _, step := range []struct {
		given string
		added []string
	}{{"postmaster", []string{"mary"}}, {"unknown", nil}, {"b", []string{"b"}}, {"unknown", nil}} {
		mailtest.Must(t, r.Rcpt(ctx, &to(step.given).Recipients[0]))
		env.Recipients = append(env.Recipients, to(step.added...).Recipients...)
	}
	mailtest.Must(t, r.EndOfHeaders(ctx, hello(t).Header))
	mailtest.Must(t, r.EndOfData(ctx, hello(t).Body))
	equal(t, held.String()+" | "+next.String(), "mary | b")
}
