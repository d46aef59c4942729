package queue_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/queue"
)

// A model is a next hop and an agent that act at random, and a count of what became
// of each recipient.
type model struct {
	mu     sync.Mutex
	chance *rand.Rand
	calm   bool
	fates  map[envelope.Address][]string
}

func (m *model) roll(sides int) int {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.calm {
		return 0
	}
	return m.chance.IntN(sides)
}

func (m *model) note(address envelope.Address, fate string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.fates[address] = append(m.fates[address], fate)
}

func (m *model) send(ctx context.Context, env *envelope.Envelope, _ *envelope.Message) error {
	select {
	case <-time.After(time.Duration(m.roll(4)*m.roll(6)) * time.Second):
	case <-ctx.Done():
		return ctx.Err()
	}
	switch m.roll(12) {
	case 1:
		return errDown
	case 2:
		return errors.New("vague")
	case 3:
		panic("boom")
	}
	outcomes := make(envelope.RecipientErrors, len(env.Recipients))
	for i, r := range env.Recipients {
		if outcomes[i] = []error{nil, busy, busy, gone}[m.roll(4)]; outcomes[i] == nil {
			m.note(r.Address, "delivered")
		}
	}
	return outcomes
}

func (m *model) hook(context.Context, *agent.Mail) error {
	time.Sleep(time.Duration(m.roll(3)) * time.Second)
	return []error{nil, nil, nil, agent.Defer(time.Minute, "later"), agent.Quarantine("odd")}[m.roll(5)]
}

// act does one thing that a host or an operator might.
func (m *model) act(r *rig, tasks *sync.WaitGroup) {
	q, ctx := r.Queue, context.Background()
	f := queue.Filter{RecipientDomain: fmt.Sprintf("d%d.example", m.roll(4))}
	verbs := []func(context.Context, queue.Filter) (queue.Result, error){q.Suspend, q.Resume, q.Retry, q.Resubmit, q.Release, q.Remove, q.Bounce}
	switch step := m.roll(14); step {
	case 7:
		r.reopen()
		r.start()
	case 8:
		brief, cancel := context.WithTimeout(ctx, time.Duration(m.roll(20))*time.Second)
		tasks.Go(func() { defer cancel(); _ = q.Drain(brief) })
	case 9:
		mailtest.Must(r.t, q.SuspendHop(ctx, envelope.DefaultHop))
	case 10, 11:
		mailtest.Must(r.t, q.ResumeHop(ctx, envelope.DefaultHop))
	case 12, 13:
		time.Sleep(time.Duration(m.roll(200)) * time.Second)
	default:
		if step >= 5 {
			f.RecipientDomain = "d0.example"
		}
		tasks.Go(func() { _, _ = verbs[step](ctx, f) }) // it may meet a closed queue
	}
}

func TestEveryRecipientHasOneFateWhateverHappens(t *testing.T) {
	for seed := range uint64(6) {
		m := &model{chance: rand.New(rand.NewPCG(seed, 0)), fates: map[envelope.Address][]string{}}
		bubble(t, func() queue.Config {
			if seed%2 == 0 {
				return queue.Config{Pipeline: onSubmitted(m.hook)}
			}
			return queue.Config{}
		}, func(t *testing.T, r *rig) {
			r.cfg.Transport = envelope.TransportFunc(m.send)
			r.reopen()
			r.start()
			var tasks sync.WaitGroup
			var everyone []envelope.Address
			for i := range 100 {
				address := func(name string) envelope.Address {
					return envelope.Address(fmt.Sprintf("%s%d@d%d.example", name, i, i%4))
				}
				everyone = append(everyone, address("a"), address("b"))
				r.submit(mailtest.Envelope(sender, address("a"), address("b")))
				m.act(r, &tasks)
			}
			m.calmDown(r, &tasks)
			for _, e := range append(r.eventsOf(envelope.EventFail), r.eventsOf(envelope.EventDrop)...) {
				for _, address := range e.Recipients {
					m.note(address, string(e.Kind))
					if e.Stage == envelope.StageAdmin && address.Domain() != "d0.example" {
						t.Errorf("seed %d: a verb took %s", seed, address)
					}
				}
			}
			for _, address := range everyone {
				if len(m.fates[address]) != 1 {
					t.Errorf("seed %d: %s met with %q", seed, address, m.fates[address])
				}
			}
			if left := r.list(queue.Filter{}); len(left) > 0 {
				t.Errorf("seed %d: left %+v", seed, left)
			}
		})
	}
}

// calmDown ends all trouble and all holds, and gives the queue time to empty.
func (m *model) calmDown(r *rig, tasks *sync.WaitGroup) {
	m.mu.Lock()
	m.calm = true
	m.mu.Unlock()
	tasks.Wait()
	mailtest.Must(r.t, r.ResumeHop(r.t.Context(), envelope.DefaultHop))
	pass(time.Minute)
	_, resumeErr := r.Resume(r.t.Context(), queue.Filter{})
	_, err := r.Release(r.t.Context(), queue.Filter{All: true})
	mailtest.Must(r.t, errors.Join(resumeErr, err))
	pass(12 * time.Minute)
}
