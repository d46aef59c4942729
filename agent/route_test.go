package agent_test

import (
	"strings"
	"testing"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/internal/mailtest"
)

func TestTheBestRouteWins(t *testing.T) {
	p := newPipeline(t, agent.Config{Routes: []agent.Route{
		{AddressSpace: "*.test", Hop: "wide"},
		{AddressSpace: "*.a.test", Hop: "dear", Cost: 50},
		{AddressSpace: "*.a.test", Hop: "cheap2", Cost: 5},
		{AddressSpace: "*.a.test", Hop: "cheap1", Cost: 5},
		{AddressSpace: "X.a.test", Hop: "exact", Cost: 100},
		{AddressSpace: "small.test", Hop: "small", MaxMessageSize: 10},
		{AddressSpace: "small.example", Hop: "small", MaxMessageSize: 10},
	}})
	equal(t, strings.Split(summary(process(t, p, to("u@x.A.test", "u@y.a.test", "u@a.test", "u@small.test", "u@small.example", "u@b.example"))), "; "), []string{
		"deliver u@x.A.test >exact", "deliver u@y.a.test u@a.test >cheap1", "deliver u@small.test >wide",
		"fail u@small.example 5.3.4", "unreachable u@b.example 4.4.4",
	})
}

func TestWithoutRoutesAllGoesToTheDefaultHop(t *testing.T) {
	env := to("a", "b")
	env.Recipients[0].Hop = "stale"
	equal(t, summary(process(t, newPipeline(t, agent.Config{}), env)), "deliver a b")
	equal(t, summary(process(t, newPipeline(t, agent.Config{}, onRouted("a", returns(nil))), env)), "deliver a b")
}

func TestAgentsSteerRouting(t *testing.T) {
	p := newPipeline(t, agent.Config{Routes: []agent.Route{{AddressSpace: "*", Hop: "out"}, {AddressSpace: "secure.test", Hop: "tls"}}},
		agent.New("steer", agent.Hooks{
			OnResolvedMessage: hook(func(m *agent.Mail) error {
				contains(t, m.SetRoutingOverride("z@example.net", "secure.test"), "not a recipient")
				contains(t, m.SetRoutingOverride("a@example.net", "a b"), "not a domain")
				m.Envelope.Recipients[1].Hop = "named"
				return m.SetRoutingOverride("a@example.net", "secure.test")
			}),
			OnCategorizedMessage: hook(func(m *agent.Mail) error {
				contains(t, m.SetRoutingOverride("c@example.net", "secure.test"), "only in OnResolvedMessage")
				equal(t, m.Envelope.Recipients[3].Hop, "out")
				m.Envelope.Recipients[3].Address = "d@secure.test"
				return m.AddRecipients("late@secure.test")
			}),
		}))
	equal(t, summary(process(t, p, to("a", "b", "c", "d"))), "deliver a d@secure.test late@secure.test >tls; deliver b >named; deliver c >out")
}

func TestUnreachableMailKeepsItsOverrideAndIsNotResolvedTwice(t *testing.T) {
	steer := agent.New("steer", agent.Hooks{OnResolvedMessage: hook(func(m *agent.Mail) error {
		mailtest.Must(t, m.SetRoutingOverride("both@example.net", "secure.test"))
		return prefix("s")(m)
	})})
	config := company(t)
	config.Routes = []agent.Route{{AddressSpace: "example.org", Hop: "out"}}
	results := process(t, newPipeline(t, config, steer), to("both"))
	equal(t, summary(results), "deliver x@example.org >out; unreachable both 4.4.4")

	config.Routes = []agent.Route{{AddressSpace: "*", Hop: "out"}, {AddressSpace: "secure.test", Hop: "tls"}}
	results = again(t, newPipeline(t, config, steer), results[1])
	equal(t, summary(results), "deliver both >tls")
	equal(t, subjects(results), []string{"shello"})
}

func TestTheFirewallSparesTrustedHops(t *testing.T) {
	const text = "X-MS-Exchange-Organization-SCL: 1\nReceived: x\nx-ms-exchange-forest-a: b\n\n"
	routes := []agent.Route{{AddressSpace: "*", Hop: "out"}, {AddressSpace: "example.net"}}
	for _, c := range []struct {
		config agent.Config
		kept   []bool
	}{
		{agent.Config{}, []bool{false}},
		{agent.Config{TrustedHops: []string{"default"}}, []bool{true}},
		{agent.Config{TrustedHops: []string{""}, Routes: routes}, []bool{true, false}},
	} {
		results, err := newPipeline(t, c.config).Process(t.Context(), to("a", "b@example.org"), mailtest.Message(t, text))
		mailtest.Must(t, err)
		equal(t, len(results), len(c.kept))
		for i, r := range results {
			want := map[bool]string{true: text, false: "Received: x\n\n"}[c.kept[i]]
			equal(t, mailtest.Text(t, r.Message), strings.ReplaceAll(want, "\n", "\r\n"))
		}
	}
}

func TestTheHopCountStopsLoops(t *testing.T) {
	for _, c := range []struct {
		limit, hops int
		want        string
	}{{0, 30, "deliver a"}, {0, 31, "fail a 5.4.6"}, {-1, 500, "deliver a"}} {
		msg := mailtest.Message(t, strings.Repeat("Received: x\n", c.hops)+"\n")
		results, err := newPipeline(t, agent.Config{MaxHops: c.limit}).Process(t.Context(), to("a"), msg)
		mailtest.Must(t, err)
		equal(t, summary(results), c.want)
	}
}

func TestADomainIsTheSameInEverySpellingAndNoOther(t *testing.T) {
	config := directory(t, mailbox("ann@xn--bcher-kva.example"))
	config.Domains = map[string]agent.DomainKind{"bücher.example": agent.Authoritative, "mail.example": agent.InternalRelay}
	config.Routes = []agent.Route{{AddressSpace: "*.bücher.example", Hop: "books"}, {AddressSpace: "xn--caf-dma.example", Hop: "cafe"},
		{AddressSpace: "mail.example", Hop: "mail"}, {AddressSpace: "*", Hop: "out"}}
	p := newPipeline(t, config)
	for recipient, want := range map[string]string{
		"ann@BÜCHER.example": ">books", "ann@bu\u0308cher.example": ">books", "u@a.XN--bcher-kva.example": ">books",
		"nobody@xn--bcher-kva.example": "5.1.1", "u@café.example": ">cafe", "u@MAIL.example": ">mail", "u@maİl.example": ">out",
	} {
		contains(t, summary(process(t, p, to(recipient))), want)
	}
	equal(t, p.Organization().IsInternal("u@maİl.example"), false)
	equal(t, p.Organization().Domain("maİl.example"), "")
}
