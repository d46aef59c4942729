package journal_test

import (
	"context"
	"fmt"
	"log"
	"strings"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/journal"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/pickup"
)

func ExampleNew() {
	a, err := journal.New(journal.Config{Rules: []journal.Rule{{Party: "ann@example.com", Mailbox: "archive@example.com"}}})
	if err != nil {
		log.Fatal(err)
	}
	pipeline, err := agent.NewPipeline(agent.Config{Agents: []agent.Agent{a}})
	if err != nil {
		log.Fatal(err)
	}
	printReport := envelope.TransportFunc(func(_ context.Context, env *envelope.Envelope, msg *envelope.Message) error {
		root, err := agent.Parts(msg)
		if err != nil || env.Recipients[0].Address != "archive@example.com" {
			return err
		}
		text, _, err := root.Children()[0].Text(1000)
		fmt.Print(strings.ReplaceAll(text, "\r", ""))
		return err
	})

	env, msg, err := pickup.Parse(strings.NewReader(
		"From: ann@example.com\nTo: bob@example.com\nBcc: eve@example.net\nMessage-ID: <1@example.com>\nSubject: Lunch\n\nAt noon?\n"))
	if err == nil {
		err = pipeline.Then(printReport).Send(context.Background(), env, msg)
	}
	if err != nil {
		log.Fatal(err)
	}
	// Output:
	// Sender: ann@example.com
	// Subject: Lunch
	// Message-ID: <1@example.com>
	// To: bob@example.com
	// Bcc: eve@example.net
}
