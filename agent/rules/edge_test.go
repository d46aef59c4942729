package rules_test

import (
	"fmt"
	"testing"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/rules"
	"github.com/mailroot/mailroot/internal/agenttest"
	"github.com/mailroot/mailroot/internal/mailtest"
)

func edge(t *testing.T, directories bool, list ...rules.Rule) *agenttest.Gateway {
	t.Helper()
	a, err := rules.NewEdge(rules.EdgeConfig{Rules: list, Directories: directories})
	mailtest.Must(t, err)
	return agenttest.New(t, agent.Config{Agents: []agent.Agent{a}})
}

var external = rules.Rule{
	Name: "banner", When: when{FromScope: rules.External, SenderIPRanges: words{"127.0.0.0/8"}},
	Then: then{PrependSubject: "[ext] ", Disclaimer: &rules.Disclaimer{Text: "From outside", Prepend: true}},
}

func TestEdgeRulesEditMailFromASocket(t *testing.T) {
	g := edge(t, true, external)
	got, err := g.SMTP(agenttest.Stranger, head+hello, "ann@example.com", "bob@example.com") // the address is forged
	mailtest.Must(t, err)
	agenttest.Contains(t, got.To(t, "bob@example.com").Text, "Subject: [ext] Hello\n", "\n\nFrom outside\n\nSome text.\n")

	got, err = g.SMTP(agenttest.Insider, head+hello, "ann@example.com", "bob@example.com")
	mailtest.Must(t, err)
	agenttest.Contains(t, got.To(t, "bob@example.com").Text, "Subject: Hello\n", "\n\nSome text.\n")
}

func TestEdgeRefusalsAreTheReply(t *testing.T) {
	for want, actions := range map[string]then{
		"5.1.0 Go away":                   {Reject: &rules.Rejection{Code: 554, Enhanced: "5.1.0", Text: "Go away"}},
		"5.7.1 Message refused by policy": {Disconnect: true},
		"<nil>":                           {Delete: true},
	} {
		g := edge(t, false, rules.Rule{Name: "r", Then: actions})
		got, err := g.SMTP(agenttest.Stranger, head+hello, "eve@example.net", "bob@example.com")
		agenttest.Contains(t, fmt.Sprint(err), want)
		if got.Expect(t, ""); actions.Disconnect {
			agenttest.Contains(t, g.Decisions(), `edge-rules disconnect rule "r"`)
		}
	}
}

func TestMailThatAnEdgeRuleHoldsStillMeetsTheRest(t *testing.T) {
	g := edge(t, true, rules.Rule{Name: "hold", When: when{SentTo: addresses{"bob@example.com"}}, Then: then{Quarantine: true}}, external)
	got, err := g.SMTP(agenttest.Stranger, head+hello, "eve@example.net", "bob@example.com", "cy@example.com")
	mailtest.Must(t, err)
	got.Expect(t, "cy@example.com")
	agenttest.Contains(t, g.Release().To(t, "bob@example.com").Text, "Subject: [ext] Hello\n")
}

func TestEdgeRulesSeeDirectoriesOnlyIfAsked(t *testing.T) {
	rule := rules.Rule{Name: "r", Then: then{PrependSubject: "[x] "}}
	agenttest.Contains(t, edge(t, false, rule).Drop(head + hello)[0].Text, "Subject: Hello\n")
	g := edge(t, true, rule)
	first := g.Drop(head + hello)[0]
	agenttest.Contains(t, g.Send(first.Envelope, first.Message)[0].Text, "Subject: [x] Hello\n")
}
