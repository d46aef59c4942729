package rules_test

import (
	"context"
	"fmt"
	"log"
	"strings"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/rules"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/pickup"
)

// show takes a Pickup file through the agent, and prints what becomes of it.
func show(a agent.Agent, file string) {
	pipeline, err := agent.NewPipeline(agent.Config{Agents: []agent.Agent{a}, Domains: map[string]agent.DomainKind{"example.com": agent.Authoritative}})
	if err != nil {
		log.Fatal(err)
	}
	env, msg, err := pickup.Parse(strings.NewReader(file))
	if err != nil {
		log.Fatal(err)
	}
	results, err := pipeline.Process(context.Background(), env, msg)
	if err != nil {
		log.Fatal(err)
	}
	for _, r := range results {
		body, _ := r.Message.Body.Bytes()
		fmt.Printf("%s %s %q %q\n", r.Fate, r.Envelope.Addresses(), r.Message.Header.Text("Subject"), body)
	}
}

// A rule that fits only some recipients forks the message.
func ExampleNew() {
	a, err := rules.New(rules.Config{Rules: []rules.Rule{{
		Name: "disclaimer",
		When: rules.Conditions{SentToScope: rules.External},
		Then: rules.Actions{Disclaimer: &rules.Disclaimer{Text: "Example Ltd"}},
	}}})
	if err != nil {
		log.Fatal(err)
	}
	show(a, "From: ann@example.com\nTo: bob@example.com, eve@example.net\nSubject: Lunch\n\nAt noon?\n")
	// Output:
	// deliver [bob@example.com] "Lunch" "At noon?\r\n"
	// deliver [eve@example.net] "Lunch" "At noon?\r\n\r\nExample Ltd\r\n"
}

func ExampleNewEdge() {
	a, err := rules.NewEdge(rules.EdgeConfig{Directories: true, Rules: []rules.Rule{{
		Name: "card numbers",
		When: rules.Conditions{SubjectOrBodyMatchesPatterns: []string{`\b(\d{4} ?){4}\b`}},
		Then: rules.Actions{Reject: &rules.Rejection{Text: "Do not send card numbers by mail"}},
	}}})
	if err != nil {
		log.Fatal(err)
	}
	show(a, "From: ann@example.com\nTo: eve@example.net\nSubject: Order\n\n4111 1111 1111 1111\n")
	// Output:
	// fail [eve@example.net] "Order" "4111 1111 1111 1111\r\n"
}

func Example_custom() {
	onLeave := map[envelope.Address]bool{"bob@example.com": true}
	isOnLeave := func(_ context.Context, _ *agent.Mail, to envelope.Recipient) (bool, error) {
		return onLeave[to.Address], nil
	}
	nameRecipient := func(_ context.Context, m *agent.Mail) error {
		return m.Message.Header.SetText("Subject", fmt.Sprint(m.Envelope.Addresses(), " ", m.Message.Header.Text("Subject")))
	}
	a, err := rules.New(rules.Config{Rules: []rules.Rule{{
		Name: "cover",
		When: rules.Conditions{CustomRecipient: []rules.RecipientCondition{isOnLeave}},
		Then: rules.Actions{Custom: []rules.Action{nameRecipient}, RedirectTo: []envelope.Address{"desk@example.com"}},
	}}})
	if err != nil {
		log.Fatal(err)
	}
	show(a, "From: eve@example.net\nTo: bob@example.com\nSubject: Order\n\nTwo more.\n")
	// Output:
	// deliver [desk@example.com] "[bob@example.com] Order" "Two more.\r\n"
}
