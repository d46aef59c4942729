package agent_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"testing"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
)

func TestForksYieldsWhatMayStillBeDelivered(t *testing.T) {
	got := map[envelope.Address]bool{}
	look := agent.New("look", agent.Hooks{OnRoutedMessage: func(_ context.Context, m *agent.Mail) error {
		m.RemoveRecipients(agent.Quarantine("held"), "held@example.com")
		m.RemoveRecipients(agent.Reject(550, "5.7.1", "No"), "rejected@example.com")
		m.RemoveRecipients(nil, "dropped@example.com")
		for fork, held := range m.Forks() {
			got[fork.Envelope.Recipients[0].Address] = held
		}
		return nil
	}})
	p, err := agent.NewPipeline(agent.Config{Agents: []agent.Agent{look}, Routes: []agent.Route{{AddressSpace: "example.com"}}})
	mailtest.Must(t, err)
	env := mailtest.Envelope("a@example.com", "live@example.com", "held@example.com", "rejected@example.com", "dropped@example.com", "lost@example.net")
	_, err = p.Process(t.Context(), env, mailtest.Message(t, "Subject: s\n\nbody\n"))
	mailtest.Must(t, err)
	if want := map[envelope.Address]bool{"live@example.com": false, "held@example.com": true, "lost@example.net": true}; !maps.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestIsVerdictSeesThroughWrapping(t *testing.T) {
	if !agent.IsVerdict(fmt.Errorf("why: %w", agent.Discard("spam"))) || agent.IsVerdict(errors.New("down")) || agent.IsVerdict(nil) {
		t.Error("a verdict and a failure were confused")
	}
}

func TestKnownCharsetTellsAGuessFromADecoding(t *testing.T) {
	for params, want := range map[string]bool{"; charset=KOI8-R": true, "; charset=utf-7": false, "": false} {
		root, err := agent.Parts(mailtest.Message(t, "Content-Type: text/plain"+params+"\n\nbody\n"))
		mailtest.Must(t, err)
		if root.KnownCharset() != want {
			t.Errorf("%q: want %v", params, want)
		}
	}
}
