package queue_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/internal/store"
	"github.com/mailroot/mailroot/queue"
)

const (
	sender = "app@example.com"
	letter = "From: app@example.com\nSubject: Invoice\nMessage-Id: <1@example.com>\n\nthe body\n"
)

var (
	gone    = &envelope.Status{Code: 550, Enhanced: "5.1.1", Text: "Unknown user"}
	busy    = &envelope.Status{Code: 450, Enhanced: "4.2.1", Text: "Mailbox busy"}
	errDown = fmt.Errorf("connection refused: %w", envelope.ErrUnavailable)
)

// A peer is a next hop. It refuses recipients named "gone" and "busy".
type peer struct {
	mu       sync.Mutex
	attempts []time.Time
	got      []received
	outage   error
	// during, if set, runs inside each attempt.
	during func(context.Context) error
}

type received struct {
	env  *envelope.Envelope
	text string
	at   time.Time
}

func (p *peer) Send(ctx context.Context, env *envelope.Envelope, msg *envelope.Message) error {
	p.mu.Lock()
	p.attempts = append(p.attempts, time.Now())
	outage, during := p.outage, p.during
	p.mu.Unlock()
	if outage != nil {
		return outage
	}
	if during != nil {
		if err := during(ctx); err != nil {
			return err
		}
	}
	var text strings.Builder
	if _, err := msg.WriteTo(&text); err != nil {
		return err
	}
	outcomes, taken := make(envelope.RecipientErrors, len(env.Recipients)), env.WithRecipients()
	for i, r := range env.Recipients {
		switch r.Address.Local() {
		case "gone":
			outcomes[i] = gone
		case "busy":
			outcomes[i] = busy
		default:
			taken.Recipients = append(taken.Recipients, r)
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(taken.Recipients) > 0 {
		p.got = append(p.got, received{taken, text.String(), time.Now()})
	}
	return outcomes
}

func (p *peer) fail(err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.outage = err
}

func (p *peer) tries() []time.Time {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.attempts)
}

func (p *peer) all() []received {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.got)
}

func (p *peer) reports() []received {
	return slices.DeleteFunc(p.all(), func(r received) bool { return r.env.Sender != "" })
}

// wantRecipients checks everyone who has had a message, in any order.
func (p *peer) wantRecipients(t *testing.T, want ...envelope.Address) {
	t.Helper()
	var got []envelope.Address
	for _, r := range p.all() {
		got = append(got, r.env.Addresses()...)
	}
	slices.Sort(got)
	if slices.Sort(want); !slices.Equal(got, want) {
		t.Fatalf("delivered to %v, want %v", got, want)
	}
}

// A rig is a queue with a peer as its default hop.
type rig struct {
	*queue.Queue
	peer
	t   *testing.T
	dir string
	cfg queue.Config

	eventsMu sync.Mutex
	events   []envelope.Event
}

// newRig opens a queue in memory, or in dir if that is not empty.
func newRig(t *testing.T, dir string, cfg queue.Config) *rig {
	r := &rig{t: t, dir: dir, cfg: cfg}
	if dir == "" && store.Handle(cfg.Store).IsZero() {
		r.cfg.Store = queue.MemoryStore()
	}
	r.cfg.Transport = &r.peer
	r.cfg.OnEvent = func(e envelope.Event) {
		r.eventsMu.Lock()
		defer r.eventsMu.Unlock()
		r.events = append(r.events, e)
	}
	r.open()
	t.Cleanup(func() { mailtest.Must(t, r.Close()) })
	return r
}

// bubble runs a test with a fake clock, on a queue in memory that is running.
func bubble(t *testing.T, cfg func() queue.Config, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, "", cfg())
		r.start()
		test(t, r)
	})
}

func defaults() queue.Config { return queue.Config{} }

// pass lets fake time go by, and the queue do all that falls due.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func (r *rig) open() {
	var err error
	r.Queue, err = queue.Open(r.dir, r.cfg)
	mailtest.Must(r.t, err)
}

func (r *rig) reopen() {
	mailtest.Must(r.t, r.Close())
	r.open()
}

func (r *rig) start() {
	q := r.Queue
	go func() { _ = q.Run(context.Background()) }() // Close stops it
}

func (r *rig) drain() {
	r.t.Helper()
	mailtest.Must(r.t, r.Drain(r.t.Context()))
}

func (r *rig) submit(env *envelope.Envelope) {
	r.t.Helper()
	mailtest.Must(r.t, r.Queue.Send(r.t.Context(), env, mailtest.Message(r.t, letter)))
}

// post queues one message for each recipient.
func (r *rig) post(recipients ...envelope.Address) {
	r.t.Helper()
	for _, recipient := range recipients {
		r.submit(mailtest.Envelope(sender, recipient))
	}
}

func (r *rig) list(f queue.Filter) []queue.Entry {
	r.t.Helper()
	entries, err := r.List(r.t.Context(), f, queue.Page{Limit: 10_000})
	mailtest.Must(r.t, err)
	return entries
}

func (r *rig) wantStates(want ...queue.State) []queue.Entry {
	r.t.Helper()
	entries := r.list(queue.Filter{})
	var got []queue.State
	for _, e := range entries {
		got = append(got, e.State)
	}
	if !slices.Equal(got, want) {
		r.t.Fatalf("the queue holds %v, want %v", got, want)
	}
	return entries
}

func (r *rig) eventsOf(kind envelope.EventKind) []envelope.Event {
	r.eventsMu.Lock()
	defer r.eventsMu.Unlock()
	return slices.DeleteFunc(slices.Clone(r.events), func(e envelope.Event) bool { return e.Kind != kind })
}

// did returns a check on what a verb returns.
func (r *rig) did(want queue.Result) func(queue.Result, error) {
	return func(got queue.Result, err error) {
		r.t.Helper()
		if got != want || err != nil {
			r.t.Fatalf("got %+v, %v; want %+v", got, err, want)
		}
	}
}

func wantText(t *testing.T, text string, has []string, lacks ...string) {
	t.Helper()
	for _, part := range has {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in\n%s", part, text)
		}
	}
	for _, part := range lacks {
		if strings.Contains(text, part) {
			t.Errorf("%q in\n%s", part, text)
		}
	}
}

func addresses(count int) (list []envelope.Address) {
	for i := range count {
		list = append(list, envelope.Address(fmt.Sprintf("u%d@example.net", i)))
	}
	return list
}

// onSubmitted returns a pipeline of one agent, named "test".
func onSubmitted(hook func(context.Context, *agent.Mail) error) *agent.Pipeline {
	return newPipeline(agent.Config{Agents: []agent.Agent{agent.New("test", agent.Hooks{OnSubmittedMessage: hook})}})
}

func newPipeline(cfg agent.Config) *agent.Pipeline {
	pipeline, err := agent.NewPipeline(cfg)
	if err != nil {
		panic(err)
	}
	return pipeline
}
