package rewrite_test

import (
	"testing"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/rewrite"
	"github.com/mailroot/mailroot/internal/agenttest"
	"github.com/mailroot/mailroot/internal/mailtest"
)

func TestBothSpellingsOfADomainAreRewritten(t *testing.T) {
	out, err := rewrite.NewOutbound(rewrite.OutboundConfig{Directories: true, Entries: []rewrite.Entry{
		{Internal: "*.bücher.example", External: "example.com", Except: []string{"lab.bücher.example"}},
		{Internal: "help@bücher.example", External: "support@example.com"},
	}})
	mailtest.Must(t, err)
	g := agenttest.New(t, agent.Config{Agents: []agent.Agent{out}, Domains: map[string]agent.DomainKind{"*.xn--bcher-kva.example": agent.Authoritative}})
	got := g.Drop("From: ann@xn--bcher-kva.example\nReply-To: help@xn--bcher-kva.example, cy@lab.xn--bcher-kva.example\nTo: eve@example.net\n\nHello\n")
	agenttest.Contains(t, got.To(t, "eve@example.net").Text, "From: ann@example.com", "support@example.com, cy@lab.xn--bcher-kva.example")
}

func TestANameOrCommentThatRepeatsTheAddressChangesWithIt(t *testing.T) {
	out, err := rewrite.NewOutbound(rewrite.OutboundConfig{Directories: true, Entries: []rewrite.Entry{{Internal: "corp.example.com", External: "example.com"}}})
	mailtest.Must(t, err)
	got := agenttest.New(t, agent.Config{Agents: []agent.Agent{out}}).Drop("From: ann@corp.example.com (ann@corp.example.com)\nTo: eve@example.net\n" +
		`Reply-To: "Bob (Bob@Corp.example.com)" <bob@corp.example.com>, "jobob@corp.example.com" <e@example.net>` + "\n\nHello\n")
	agenttest.Contains(t, got.To(t, "eve@example.net").Text,
		"From: ann@example.com (ann@example.com)", `"Bob (bob@example.com)" <bob@example.com>, "jobob@corp.example.com" <e@example.net>`)
}
