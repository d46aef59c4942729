package rewrite_test

import (
	"context"
	"fmt"
	"log"
	"strings"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/rewrite"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/pickup"
)

// show sends a Pickup file through the agent, and prints what is delivered.
func show(a agent.Agent, file string) {
	domains := map[string]agent.DomainKind{"corp.example": agent.Authoritative, "example.com": agent.Authoritative}
	printMail := envelope.TransportFunc(func(_ context.Context, env *envelope.Envelope, msg *envelope.Message) error {
		fmt.Println(env.Addresses(), "from", msg.Header.Get("From"))
		return nil
	})
	pipeline, err := agent.NewPipeline(agent.Config{Agents: []agent.Agent{a}, Domains: domains})
	if err != nil {
		log.Fatal(err)
	}
	env, msg, err := pickup.Parse(strings.NewReader(file))
	if err == nil {
		err = pipeline.Then(printMail).Send(context.Background(), env, msg)
	}
	if err != nil {
		log.Fatal(err)
	}
}

func ExampleNewOutbound() {
	a, err := rewrite.NewOutbound(rewrite.OutboundConfig{
		Entries:     []rewrite.Entry{{Internal: "corp.example", External: "example.com"}},
		Directories: true,
	})
	if err != nil {
		log.Fatal(err)
	}
	show(a, "From: Ann <ann@corp.example>\nTo: bob@corp.example, eve@example.net\n\nHello\n")
	// Output:
	// [bob@corp.example] from Ann <ann@corp.example>
	// [eve@example.net] from Ann <ann@example.com>
}

func ExampleNewInbound() {
	a, err := rewrite.NewInbound(rewrite.InboundConfig{
		Entries:     []rewrite.Entry{{Internal: "ann@corp.example", External: "support@example.com"}},
		Directories: true,
	})
	if err != nil {
		log.Fatal(err)
	}
	show(a, "From: eve@example.net\nTo: support@example.com\n\nHello\n")
	// Output:
	// [ann@corp.example] from eve@example.net
}
