package agent_test

import (
	"context"
	"slices"
	"testing"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/internal/mailtest"
)

func TestSessionPropertyOutlastsARefusalButNotTheConnection(t *testing.T) {
	var seen []string
	pipeline, err := agent.NewPipeline(agent.Config{Agents: []agent.Agent{
		agent.New("writer", agent.Hooks{OnMailCommand: func(_ context.Context, s *agent.Session) error {
			s.SetProperty("writer.why", "unwanted")
			return agent.Reject(550, "5.7.1", "No")
		}}),
		agent.New("reader", agent.Hooks{OnDisconnect: func(_ context.Context, s *agent.Session) error {
			seen = append(seen, s.Property("writer.why"))
			return nil
		}}),
	}})
	mailtest.Must(t, err)

	r := pipeline.NewReceiver(agent.Client{}, nil)
	if r.Mail(t.Context(), mailtest.Envelope("a@example.com")) == nil {
		t.Fatal("MAIL was accepted")
	}
	r.Disconnect(t.Context())
	pipeline.NewReceiver(agent.Client{}, nil).Disconnect(t.Context())
	if want := []string{"unwanted", ""}; !slices.Equal(seen, want) {
		t.Errorf("the reader saw %q, want %q", seen, want)
	}
}
