package rewrite_test

import (
	"testing"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/journal"
	"github.com/mailroot/mailroot/agent/rewrite"
	"github.com/mailroot/mailroot/agent/rules"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/agenttest"
	"github.com/mailroot/mailroot/internal/mailtest"
)

const fromAnn = "From: ann@corp.example.com\nResent-From: ann@corp.example.com\nResent-Sender: ann@corp.example.com\n"

func TestInboundFromASocket(t *testing.T) {
	for headers, want := range map[bool]string{false: "To: support@example.com\n", true: "To: help@corp.example.com\n"} {
		in, err := rewrite.NewInbound(rewrite.InboundConfig{Entries: entries, Headers: headers, Directories: true})
		mailtest.Must(t, err)
		g := agenttest.New(t, agent.Config{Agents: []agent.Agent{in}})
		got, err := g.SMTP(agenttest.Stranger, "To: support@example.com\n"+hello, "eve@example.net", "support@example.com")
		mailtest.Must(t, err)
		d := got.To(t, "help@corp.example.com")
		agenttest.Contains(t, d.Text, want)
		agenttest.Contains(t, d.Envelope.Recipients[0].Original.Address, "support@example.com")
	}
}

func TestOutboundFromASocket(t *testing.T) {
	g := gateway(t, false, agent.Config{})
	for _, to := range [][]string{{"eve@example.net"}, {"eve@example.net", "bob@corp.example.com"}} {
		got, err := g.SMTP(agenttest.Insider, fromAnn+hello, "ann@corp.example.com", to...)
		mailtest.Must(t, err)
		outside := got.To(t, "eve@example.net")
		agenttest.Contains(t, outside.Text, "From: ann@pub.example.com\nResent-From: ann@pub.example.com\nResent-Sender: ann@pub.example.com\n")
		agenttest.Contains(t, string(outside.Envelope.Sender), "ann@pub.example.com")
		if len(to) > 1 {
			agenttest.Contains(t, got.To(t, "bob@corp.example.com").Text, fromAnn)
		}
	}
}

func TestAStrangerIsNotGivenAPublicAddress(t *testing.T) {
	directory, err := agent.NewStaticDirectory(agent.Entry{Address: "bob@example.com", ForwardTo: []envelope.Address{"bob@example.net"}})
	mailtest.Must(t, err)
	got, err := gateway(t, true, agent.Config{Directory: directory}).SMTP(agenttest.Stranger, fromAnn+hello, "ann@corp.example.com", "bob@example.com")
	mailtest.Must(t, err)
	agenttest.Contains(t, got.To(t, "bob@example.net").Text, fromAnn)
}

func TestRulesAndTheJournalStillKnowTheSender(t *testing.T) {
	r, err := rules.New(rules.Config{Rules: []rules.Rule{{
		Name: "ann", When: rules.Conditions{From: []envelope.Address{"ann@corp.example.com"}}, Then: rules.Actions{PrependSubject: "[ann] "},
	}}})
	mailtest.Must(t, err)
	j, err := journal.New(journal.Config{Rules: []journal.Rule{{Party: "ann@corp.example.com", Mailbox: "journal@example.org"}}})
	mailtest.Must(t, err)
	g := gateway(t, false, agent.Config{Agents: []agent.Agent{r, j}})
	for _, to := range [][]string{{"eve@example.net"}, {"eve@example.net", "bob@corp.example.com"}} {
		got, err := g.SMTP(agenttest.Insider, fromAnn+hello, "ann@corp.example.com", to...)
		mailtest.Must(t, err)
		agenttest.Contains(t, got.To(t, "eve@example.net").Text, "Subject: [ann] Hello")
		agenttest.Contains(t, got.To(t, "journal@example.org").Text, "\nSender: ann@corp.example.com\nSubject: Hello\n")
	}
}
