package agent_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
)

func TestBadSettingsAreNamed(t *testing.T) {
	a := agent.New("a", agent.Hooks{})
	for want, config := range map[string]agent.Config{
		"agent 2: it is nil": {Agents: []agent.Agent{a, nil}},
		`already named "a"`:  {Agents: []agent.Agent{a, a}},
		"printable text":     {Agents: []agent.Agent{agent.New("a\nb", agent.Hooks{})}},
		"has no hook":        {Agents: []agent.Agent{agent.New("a", agent.Hooks{Pins: map[agent.Hook]agent.Pin{agent.OnConnect: 1}})}},
		"open relay":         {Domains: map[string]agent.DomainKind{"*": agent.ExternalRelay}},
		`the kind "mine"`:    {Domains: map[string]agent.DomainKind{"example.com": "mine"}},
		"not of the form":    {Domains: map[string]agent.DomainKind{"@example.com": agent.Authoritative}},
		"given twice":        {Domains: map[string]agent.DomainKind{"a.test": agent.Authoritative, "A.test": agent.InternalRelay}},
		"route 1: the cost":  {Routes: []agent.Route{{AddressSpace: "*", Cost: 101}}},
		"route 1: address":   {Routes: []agent.Route{{Hop: "a"}}},
		"at least one":       {Tracing: agent.Tracing{Dir: "traces"}},
	} {
		_, err := agent.NewPipeline(config)
		contains(t, err, want)
	}
}

func TestPrioritiesAndPins(t *testing.T) {
	append1 := func(name string, pin agent.Pin) agent.Agent {
		return agent.New(name, agent.Hooks{
			Pins:            map[agent.Hook]agent.Pin{agent.OnRoutedMessage: pin},
			OnRoutedMessage: hook(func(m *agent.Mail) error { return m.Message.Header.Add("Seen", name) }),
		})
	}
	p := newPipeline(t, agent.Config{}, append1("journal", agent.PinLast+1), append1("a", 0),
		append1("encrypt", agent.PinLast), append1("b", 0), append1("decrypt", agent.PinFirst), append1("c", 0))
	order := func() string { return strings.Join(process(t, p, to("x"))[0].Message.Header.Values("Seen"), " ") }

	equal(t, order(), "decrypt a b c encrypt journal")
	mailtest.Must(t, p.SetPriority("c", 1))
	equal(t, order(), "decrypt c a b encrypt journal")
	mailtest.Must(t, errors.Join(p.SetPriority("c", 3), p.SetEnabled("a", false)))
	equal(t, order(), "decrypt b c encrypt journal")

	equal(t, errors.Is(p.SetPriority("journal", 1), agent.ErrPinned), true)
	equal(t, errors.Is(p.SetEnabled("nobody", true), agent.ErrUnknownAgent), true)
	contains(t, p.SetPriority("a", 4), "use 1 to 3")
	contains(t, p.SetPriority("a", 0), "use 1 to 3")

	var list []string
	for _, a := range p.Agents() {
		list = append(list, fmt.Sprint(a.Name, " ", a.Priority, a.Enabled, a.Hooks[0].Order, a.Hooks[0].Calls))
	}
	equal(t, list, []string{"a 1 false 0 2", "b 2 true 2 3", "c 3 true 3 3", "journal 0 true 5 3", "encrypt 0 true 4 3", "decrypt 0 true 1 3"})
}

func TestListingHasTimesAndSurvivesJSON(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPipeline(t, agent.Config{}, onRouted("slow", func(*agent.Mail) error { time.Sleep(time.Second); return nil }))
		process(t, p, to("a"))
		process(t, p, to("a"))
		equal(t, p.Agents()[0].Hooks, []agent.HookInfo{{Hook: agent.OnRoutedMessage, Order: 1, Calls: 2, Time: 2 * time.Second}})

		text, err := json.Marshal(p.Agents())
		mailtest.Must(t, err)
		contains(t, string(text), `"OnRoutedMessage"`)
		var back []agent.Info
		mailtest.Must(t, json.Unmarshal(text, &back))
		equal(t, back, p.Agents())
	})
}

func TestHasAgents(t *testing.T) {
	p := newPipeline(t, agent.Config{}, onRouted("a", returns(nil)), agent.New("edge", agent.Hooks{OnEndOfData: hook(returns(nil))}))
	equal(t, p.HasAgents(), true)
	mailtest.Must(t, p.SetEnabled("a", false))
	equal(t, p.HasAgents(), false)
}

func TestAMessageKeepsItsAgentsWhileTheyAreChanged(t *testing.T) {
	both := agent.New("both", agent.Hooks{OnSubmittedMessage: hook(prefix("1")), OnCategorizedMessage: hook(prefix("2"))})
	p := newPipeline(t, agent.Config{}, both, onRouted("other", returns(nil)))
	var wg sync.WaitGroup
	wg.Go(func() {
		for i := range 500 {
			equal(t, errors.Join(p.SetEnabled("both", i%2 == 0), p.SetPriority("both", 1+i%2)), nil)
			equal(t, len(p.Agents()), 2)
		}
	})
	for range 500 {
		if subject := process(t, p, to("a"))[0].Message.Header.Get("Subject"); subject != "hello" && subject != "21hello" {
			t.Errorf("got %q", subject)
		}
	}
	wg.Wait()
}

func TestProcessChangesNeitherArgument(t *testing.T) {
	vandal := onSubmitted("vandal", func(m *agent.Mail) error {
		m.Envelope.Recipients[0].Address, m.Envelope.Properties["k"] = "z@example.net", "changed"
		m.Message.Body = envelope.Body{}
		original, msg := m.Original()
		equal(t, short(original.Addresses())+original.Properties["k"]+mailtest.Text(t, msg), "av"+mailtest.Text(t, hello(t)))
		return prefix("x")(m)
	})
	env, msg := to("a"), hello(t)
	env.SetProperty("k", "v")
	before := env.Clone()
	results, err := newPipeline(t, agent.Config{}, vandal).Process(t.Context(), env, msg)
	mailtest.Must(t, err)
	equal(t, mailtest.Text(t, results[0].Message), "Subject: xhello\r\n\r\n")
	equal(t, env, before)
	equal(t, msg, hello(t))
}

func TestVerdicts(t *testing.T) {
	for _, c := range []struct {
		verdict error
		want    string
		events  []string
	}{
		{agent.Reject(554, "5.7.900", "No"), "fail a 5.7.900", []string{"AGENTINFO judge OnSubmittedMessage reject a 554 5.7.900 No"}},
		{agent.Reject(250, "2.0.0", "No"), "fail a 5.7.1", []string{"AGENTINFO judge OnSubmittedMessage reject a 550 5.7.1 No"}},
		{agent.Disconnect(554, "5.1.0", "Go"), "fail a 5.1.0", []string{"AGENTINFO judge OnSubmittedMessage disconnect a 554 5.1.0 Go"}},
		{fmt.Errorf("rule 7: %w", agent.Quarantine("odd")), "quarantine a 5.7.1", []string{"AGENTINFO judge OnSubmittedMessage quarantine a rule 7: odd"}},
		{agent.Discard("junk"), "", []string{"AGENTINFO judge OnSubmittedMessage discard a junk", "DROP judge OnSubmittedMessage a junk"}},
	} {
		var log eventLog
		p := newPipeline(t, agent.Config{OnEvent: log.add}, onSubmitted("judge", returns(c.verdict)), onRouted("later", returns(errors.New("called"))))
		equal(t, summary(process(t, p, to("a"))), c.want)
		equal(t, log.lines(), c.events)
	}
}

func TestAnyOtherErrorDefers(t *testing.T) {
	permanent := &envelope.Status{Code: 550, Text: "private"}
	for _, cause := range []error{errors.New("private"), permanent, envelope.RecipientErrors{permanent}, agent.Defer(0, "private")} {
		d := deferred(t, newPipeline(t, agent.Config{}, onRouted("a", returns(cause))), to("a"))
		contains(t, d, `agent "a" on OnRoutedMessage`)
		contains(t, d, "private")
		lacks(t, d.Status.Reply(), "private")
		equal(t, errors.Is(d, agent.ErrCrashed), false)
	}
	d := deferred(t, newPipeline(t, agent.Config{}, onRouted("a", returns(agent.Reject(450, "4.2.0", "Greylisted")))), to("a"))
	equal(t, d.Status.Reply(), "450 4.2.0 Greylisted")
}

func TestDeferralUndoesForksAndSubmissions(t *testing.T) {
	var log eventLog
	p := newPipeline(t, agent.Config{OnEvent: log.add}, onSubmitted("busy", func(m *agent.Mail) error {
		mailtest.Must(t, m.Submit(to("copy"), m.Message))
		m.Record("stamp", "seen")
		m.Fork(local("b"), returns(agent.Defer(time.Hour, "scanner down")))
		return nil
	}))
	d := deferred(t, p, to("a", "b"))
	equal(t, d.Wait, time.Hour)
	equal(t, d.Agent, "busy")
	equal(t, log.lines(), []string{"AGENTINFO busy OnSubmittedMessage stamp a b seen", "AGENTINFO busy OnSubmittedMessage defer a b scanner down"})
}

func TestAnonymousMailIsQuarantinedInPlaceOfAReport(t *testing.T) {
	reject := onSubmitted("rules", returns(agent.Reject(550, "5.7.900", "No")))
	from := func(origin envelope.Origin) *envelope.Envelope {
		env := to("a")
		env.Origin = origin
		return env
	}
	p, anonymous := newPipeline(t, agent.Config{}, reject), envelope.Origin{Channel: envelope.ChannelSMTP}
	equal(t, summary(process(t, p, from(envelope.Origin{Channel: envelope.ChannelSMTP, Account: "ann"}))), "fail a 5.7.900")
	equal(t, summary(process(t, newPipeline(t, agent.Config{ReportAnonymous: true}, reject), from(anonymous))), "fail a 5.7.900")

	held := process(t, p, from(anonymous))
	equal(t, summary(held), "quarantine a 5.7.900")
	equal(t, held[0].Envelope.Properties["mailroot.quarantine.agent"], "rules")
	equal(t, held[0].Envelope.Properties["mailroot.quarantine.reason"], "550 5.7.900 No")
	agent.Release(held[0].Envelope)
	equal(t, summary(again(t, p, held[0])), "deliver a")
}

func TestAPanicInOnEventDoesNotStopMail(t *testing.T) {
	p := newPipeline(t, agent.Config{OnEvent: func(envelope.Event) { panic("oops") }},
		onSubmitted("a", func(m *agent.Mail) error { m.Record("stamp", ""); return nil }))
	equal(t, summary(process(t, p, to("a"))), "deliver a")
}

func BenchmarkProcess(b *testing.B) {
	env, msg := to("a"), mailtest.Message(b, "Subject: hello\n\n"+strings.Repeat("Some text.\n", 350))
	for _, count := range []int{0, 1, 10} {
		var agents []agent.Agent
		for i := range count {
			agents = append(agents, onRouted(fmt.Sprint(i), returns(nil)))
		}
		p := newPipeline(b, agent.Config{}, agents...)
		b.Run(fmt.Sprint(count, " agents"), func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if _, err := p.Process(b.Context(), env, msg); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
