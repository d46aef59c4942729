package queue_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/queue"
)

const crowd = 5

// runBombs is a process that dies of mail for "bomb". While the file "crowd"
// exists, it is instead killed once the whole crowd is in the pipeline.
func runBombs(dir string) error {
	_, err := os.Stat(filepath.Join(dir, "crowd"))
	crowded := err == nil
	var inside sync.WaitGroup
	inside.Add(crowd)
	pipeline := onSubmitted(func(_ context.Context, m *agent.Mail) error {
		if crowded {
			inside.Done()
			inside.Wait()
		}
		if crowded || m.Envelope.Recipients[0].Address.Local() == "bomb" {
			os.Exit(3)
		}
		return nil
	})
	q, err := queue.Open(dir, queue.Config{Pipeline: pipeline, Transport: &peer{outage: busy}})
	if err != nil {
		return err
	}
	return errors.Join(q.Drain(context.Background()), q.Close())
}

func TestOnlyTheMessageThatKillsTheProcessIsHeld(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		last   envelope.Address
		deaths int
		states []queue.State
	}{{"bomb@example.net", 2, []queue.State{queue.StatePoison}}, {"innocent@example.net", 0, nil}} {
		r := newRig(t, t.TempDir(), queue.Config{Pipeline: onSubmitted(func(context.Context, *agent.Mail) error { return nil })})
		r.post(append(addresses(crowd-1), c.last)...)
		marker := filepath.Join(r.dir, "crowd")
		mailtest.Must(t, errors.Join(r.Close(), os.WriteFile(marker, nil, 0o600)))
		if child(t, "bombs", r.dir).Run() == nil {
			t.Fatal("the crowd was not killed")
		}
		mailtest.Must(t, os.Remove(marker))

		deaths := 0
		for deaths < 10 && child(t, "bombs", r.dir).Run() != nil {
			deaths++
		}
		r.open()
		r.drain()
		if r.wantStates(c.states...); deaths != c.deaths || len(r.all()) != crowd-len(c.states) {
			t.Errorf("%d more deaths and %d deliveries with %s", deaths, len(r.all()), c.last)
		}
	}
}
