// Package agenttest runs agents inside a small gateway, for the tests of the built-in
// ones: a Pickup directory or an SMTP listener, a queue, and a transport that keeps what
// it is given.
package agenttest

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/pickup"
	"github.com/mailroot/mailroot/queue"
)

// A Delivery is one message as the transport got it.
type Delivery struct {
	Envelope *envelope.Envelope
	Message  *envelope.Message
	Text     string // its bytes
}

// Deliveries are what the transport got in one run of the queue.
type Deliveries []Delivery

// Recipients returns every recipient, as often as it got a message, sorted and joined
// by spaces.
func (list Deliveries) Recipients() string {
	var all []string
	for _, d := range list {
		for _, to := range d.Envelope.Recipients {
			all = append(all, string(to.Address))
		}
	}
	slices.Sort(all)
	return strings.Join(all, " ")
}

// To returns the message for an address, which must have got exactly one.
func (list Deliveries) To(t testing.TB, address envelope.Address) Delivery {
	t.Helper()
	found := slices.DeleteFunc(slices.Clone(list), func(d Delivery) bool { return !slices.Contains(d.Envelope.Addresses(), address) })
	if len(found) != 1 {
		t.Fatalf("%s got %d messages; the recipients were: %s", address, len(found), list.Recipients())
	}
	return found[0]
}

// Expect fails the test unless Recipients returns want.
func (list Deliveries) Expect(t testing.TB, want string) Deliveries {
	t.Helper()
	if got := list.Recipients(); got != want {
		t.Fatalf("delivered to %q, want %q", got, want)
	}
	return list
}

// Contains fails the test unless the text has every one of the pieces.
func Contains(t testing.TB, text string, pieces ...string) {
	t.Helper()
	for _, piece := range pieces {
		if !strings.Contains(text, mailtest.CRLF(piece)) && !strings.Contains(text, piece) {
			t.Errorf("%q is missing from:\n%.3000s", piece, text)
		}
	}
}

// Lacks fails the test if the text has any of the pieces.
func Lacks(t testing.TB, text string, pieces ...string) {
	t.Helper()
	for _, piece := range pieces {
		if strings.Contains(text, piece) {
			t.Errorf("%q should not be in:\n%.3000s", piece, text)
		}
	}
}

// A Gateway is a pipeline in a queue, which runs only when asked to.
type Gateway struct {
	Pipeline *agent.Pipeline
	Queue    *queue.Queue
	// Refuse, if set, is the transport's answer to mail for these first recipients.
	Refuse map[envelope.Address]error

	t         testing.TB
	mu        sync.Mutex
	delivered Deliveries
	decisions []string
}

// New returns a gateway with the given settings. Unless they name accepted domains, it
// is authoritative for example.com and all below it.
func New(t testing.TB, config agent.Config) *Gateway {
	t.Helper()
	g := &Gateway{t: t}
	if config.Domains == nil {
		config.Domains = map[string]agent.DomainKind{"*.example.com": agent.Authoritative}
	}
	config.OnEvent = g.note
	config.Quarantine = envelope.TransportFunc(func(ctx context.Context, env *envelope.Envelope, msg *envelope.Message) error {
		return g.Queue.Quarantine().Send(ctx, env, msg)
	})
	var err error
	g.Pipeline, err = agent.NewPipeline(config)
	mailtest.Must(t, err)
	g.Queue, err = queue.Open(t.TempDir(), queue.Config{Transport: envelope.TransportFunc(g.keep), Pipeline: g.Pipeline, Store: queue.MemoryStore()})
	mailtest.Must(t, err)
	t.Cleanup(func() { mailtest.Must(t, g.Queue.Close()) })
	return g
}

func (g *Gateway) note(e envelope.Event) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if e.Kind == envelope.EventAgent {
		g.decisions = append(g.decisions, e.Agent+" "+e.Action+" "+e.Reason)
	}
}

// Decisions returns a line for each decision so far: the agent, the action and the reason.
func (g *Gateway) Decisions() string {
	g.mu.Lock()
	defer g.mu.Unlock()
	return strings.Join(g.decisions, "\n")
}

func (g *Gateway) keep(_ context.Context, env *envelope.Envelope, msg *envelope.Message) error {
	if err := g.Refuse[env.Recipients[0].Address]; err != nil {
		return err
	}
	kept, err := msg.Detach()
	if err != nil {
		return err
	}
	data, err := kept.Raw().Bytes()
	g.mu.Lock()
	defer g.mu.Unlock()
	g.delivered = append(g.delivered, Delivery{env.Clone(), kept, string(data)})
	return err
}

// Drain tries everything in the queue, and returns what was delivered.
func (g *Gateway) Drain() Deliveries {
	g.t.Helper()
	mailtest.Must(g.t, g.Queue.Drain(g.t.Context()))
	g.mu.Lock()
	defer g.mu.Unlock()
	delivered := g.delivered
	g.delivered = nil
	return delivered
}

// Send queues a message and drains the queue.
func (g *Gateway) Send(env *envelope.Envelope, msg *envelope.Message) Deliveries {
	g.t.Helper()
	mailtest.Must(g.t, g.Queue.Send(g.t.Context(), env, msg))
	return g.Drain()
}

// Drop puts a file in a Pickup directory, takes it in and drains the queue.
func (g *Gateway) Drop(file string) Deliveries {
	g.t.Helper()
	dir := g.t.TempDir()
	mailtest.Must(g.t, os.WriteFile(filepath.Join(dir, "mail.eml"), []byte(file), 0o600))
	watcher := &pickup.DirectoryWatcher{Dir: dir, Transport: g.Queue, SettleTime: -1}
	mailtest.Must(g.t, watcher.Drain(g.t.Context()))
	return g.Drain()
}

// Release lets go of all that is in quarantine, and drains the queue.
func (g *Gateway) Release() Deliveries {
	g.t.Helper()
	_, err := g.Queue.Release(g.t.Context(), queue.Filter{All: true})
	mailtest.Must(g.t, err)
	return g.Drain()
}

// Count returns how many entries are in one of the states, or in the queue at all.
func (g *Gateway) Count(states ...queue.State) int {
	g.t.Helper()
	entries, err := g.Queue.List(g.t.Context(), queue.Filter{States: states}, queue.Page{})
	mailtest.Must(g.t, err)
	return len(entries)
}
