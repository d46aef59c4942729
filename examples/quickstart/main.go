// Quickstart drops a sample file into a Pickup directory, takes it through an
// agent and a queue, and prints what reaches the transport.
//
//	go run ./examples/quickstart
package main

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/pickup"
	"github.com/mailroot/mailroot/queue"
)

//go:embed invoice.eml
var sample []byte

func main() {
	dir, err := os.MkdirTemp("", "quickstart")
	if err == nil {
		err = errors.Join(run(context.Background(), dir, envelope.TransportFunc(show)), os.RemoveAll(dir))
	}
	if err != nil {
		log.Fatal(err)
	}
}

func show(_ context.Context, env *envelope.Envelope, msg *envelope.Message) error {
	fmt.Printf("Envelope: from %s to %v\n\n", env.Sender, env.Addresses())
	_, err := msg.WriteTo(os.Stdout)
	return err
}

func run(ctx context.Context, dir string, mine envelope.Transport) (err error) {
	if err := os.WriteFile(filepath.Join(dir, "invoice.eml"), sample, 0o600); err != nil {
		return err
	}
	tag := agent.New("tag", agent.Hooks{
		OnSubmittedMessage: func(_ context.Context, m *agent.Mail) error { return m.Message.Header.Set("X-App", "billing") },
	})
	pipeline, err := agent.NewPipeline(agent.Config{Agents: []agent.Agent{tag}})
	if err != nil {
		return err
	}
	q, err := queue.Open(filepath.Join(dir, "queue"), queue.Config{Transport: mine, Pipeline: pipeline})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, q.Close()) }()

	// A server calls Run on each of these instead.
	watcher := &pickup.DirectoryWatcher{Dir: dir, Transport: q}
	return errors.Join(watcher.Drain(ctx), q.Drain(ctx))
}
