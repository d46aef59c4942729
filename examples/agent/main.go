// Agent shows a custom agent between a Pickup directory and a transport. It takes
// the files that are in one directory, and writes what the agent lets through, and
// the reports on what it does not, to another.
//
//	go run ./examples/agent mail/pickup mail/drop
package main

import (
	"context"
	"fmt"
	"log/slog"
	"os"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/pickup"
	"github.com/mailroot/mailroot/replay"
)

// staging keeps a test system's mail from reaching customers.
type staging struct{ domain string }

func (staging) Name() string { return "staging" }

func (s staging) Hooks() agent.Hooks { return agent.Hooks{OnSubmittedMessage: s.check} }

func (s staging) check(_ context.Context, m *agent.Mail) error {
	for _, address := range m.Envelope.Addresses() {
		if address.Canonical().Domain() != s.domain {
			m.RemoveRecipients(agent.Reject(550, "5.7.1", "Staging sends only to "+s.domain), address)
		}
	}
	return m.Message.Header.SetText("Subject", "[staging] "+m.Message.Header.Text("Subject"))
}

func main() {
	if len(os.Args) != 3 {
		fmt.Fprintln(os.Stderr, "usage: agent PICKUP-DIRECTORY DROP-DIRECTORY")
		os.Exit(2)
	}
	if err := drain(context.Background(), os.Args[1], &replay.DropDirectory{Dir: os.Args[2]}); err != nil {
		fmt.Fprintln(os.Stderr, "agent:", err)
		os.Exit(1)
	}
}

func drain(ctx context.Context, dir string, transport envelope.Transport) error {
	pipeline, err := agent.NewPipeline(agent.Config{Agents: []agent.Agent{staging{domain: "example.com"}}})
	if err != nil {
		return err
	}
	watcher := &pickup.DirectoryWatcher{Dir: dir, Transport: pipeline.Then(transport), Logger: slog.Default()}
	return watcher.Drain(ctx)
}
