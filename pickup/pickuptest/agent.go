package pickuptest

import (
	"strings"
	"testing"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/pickup"
)

// A Result is one message that came of running an agent.
type Result struct {
	Message
	Fate agent.Fate
	// Status says why, for every fate but [agent.FateDeliver].
	Status *envelope.Status
}

// RunAgent reads file as a Pickup directory would, and raises the four categorizer
// events on one agent. It returns a Result for the message and for each fork or
// submission, and none for what was discarded. The error is an *[agent.Deferral]:
// the agent deferred, failed or panicked. A file that is refused fails the test.
func RunAgent(t testing.TB, a agent.Agent, file string) ([]Result, error) {
	t.Helper()
	env, msg, err := pickup.Parse(strings.NewReader(file))
	if err != nil {
		t.Fatalf("pickuptest: the message is refused before any agent sees it: %v", err)
	}
	env.InvalidRecipients = nil
	processed, err := newPipeline(t, nil, a).Process(t.Context(), env, msg)
	var results []Result
	for _, r := range processed {
		m, err := decode(r.Envelope, r.Message)
		if err != nil {
			t.Fatalf("pickuptest: read what the agent made: %v", err)
		}
		results = append(results, Result{Message: *m, Fate: r.Fate, Status: r.Status})
	}
	return results, err
}

func newPipeline(t testing.TB, onEvent func(envelope.Event), agents ...agent.Agent) *agent.Pipeline {
	t.Helper()
	pipeline, err := agent.NewPipeline(agent.Config{Agents: agents, OnEvent: onEvent, Logger: testLogger(t)})
	if err != nil {
		t.Fatalf("pickuptest: %v", err)
	}
	return pipeline
}
