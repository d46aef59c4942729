package rules_test

import (
	"testing"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/rules"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/agenttest"
	"github.com/mailroot/mailroot/internal/mailtest"
)

type (
	when      = rules.Conditions
	then      = rules.Actions
	addresses = []envelope.Address
	words     = []string
)

const (
	head  = "From: ann@example.com\nTo: bob@example.com\n"
	hello = "Subject: Hello\n\nSome text.\n"
	mixed = "From: ann@example.com\nTo: bob@example.com, eve@example.net\n" + hello
)

func gateway(t testing.TB, list ...rules.Rule) *agenttest.Gateway {
	t.Helper()
	return gatewayWith(t, rules.Config{Rules: list}, agent.Config{})
}

func gatewayWith(t testing.TB, config rules.Config, pipeline agent.Config) *agenttest.Gateway {
	t.Helper()
	a, err := rules.New(config)
	mailtest.Must(t, err)
	pipeline.Agents = append(pipeline.Agents, a)
	return agenttest.New(t, pipeline)
}

// send queues a message from ann to bob, whatever its header says.
func send(t testing.TB, g *agenttest.Gateway, text string) agenttest.Deliveries {
	t.Helper()
	return g.Send(mailtest.Envelope("ann@example.com", "bob@example.com"), mailtest.Message(t, text))
}

// multipart returns the MIME fields and the body of a multipart of the given parts.
func multipart(subtype string, parts ...string) string {
	text := "Content-Type: multipart/" + subtype + "; boundary=" + subtype + "\n\n"
	for _, part := range parts {
		text += "--" + subtype + "\n" + part + "\n"
	}
	return text + "--" + subtype + "--\n"
}
