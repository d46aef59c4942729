package admin

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/queue"
	"github.com/mailroot/mailroot/queue/tracking"
)

const secret = "correct-horse-battery-staple"

// A rig is a small gateway. Its default hop refuses recipients named "gone" and
// "busy", its hop "partner" is down, and its agent "screen" holds "suspect" senders.
type rig struct {
	*Handler
	t     *testing.T
	queue *queue.Queue
	sent  int
}

func nextHop(ctx context.Context, env *envelope.Envelope, _ *envelope.Message) error {
	outcomes := make(envelope.RecipientErrors, len(env.Recipients))
	for i, r := range env.Recipients {
		switch r.Address.Local() {
		case "gone":
			outcomes[i] = &envelope.Status{Code: 550, Enhanced: "5.1.1", Text: "Unknown user", Remote: "mx.example.net"}
		case "busy":
			outcomes[i] = &envelope.Status{Code: 452, Enhanced: "4.2.2", Text: "Mailbox full", Remote: "mx.example.net"}
		}
	}
	envelope.TraceDelivery(ctx, envelope.Delivery{Remote: "mx.example.net", Reply: "250 2.0.0 Queued"})
	return outcomes
}

func deadHop(context.Context, *envelope.Envelope, *envelope.Message) error {
	return fmt.Errorf("dial tcp 192.0.2.25:25: connection refused: %w", envelope.ErrUnavailable)
}

func newRig(t *testing.T, adjust ...func(*Config)) *rig {
	t.Helper()
	r := &rig{t: t}
	log, err := tracking.Open(t.TempDir(), tracking.Config{})
	mailtest.Must(t, err)
	t.Cleanup(func() { mailtest.Must(t, log.Close()) })
	onEvent := func(e envelope.Event) {
		log.Record(e)
		r.Record(e)
	}
	pass := func(context.Context, *agent.Mail) error { return nil }
	pipeline, err := agent.NewPipeline(agent.Config{
		OnEvent: onEvent,
		Routes:  []agent.Route{{AddressSpace: "*"}, {AddressSpace: "example.org", Hop: "partner"}, {AddressSpace: "lost.example", Hop: "nowhere"}},
		Agents: []agent.Agent{
			agent.New("screen", agent.Hooks{OnSubmittedMessage: func(_ context.Context, m *agent.Mail) error {
				if m.Envelope.Sender.Local() == "suspect" {
					return agent.Quarantine("the attachment invoice.exe is not allowed")
				}
				return nil
			}}),
			agent.New("disclaimer", agent.Hooks{OnSubmittedMessage: pass, OnRoutedMessage: pass}),
		},
	})
	mailtest.Must(t, err)
	r.queue, err = queue.Open("", queue.Config{
		Store: queue.MemoryStore(), BadmailDir: t.TempDir(), Pipeline: pipeline, OnEvent: onEvent,
		Transport: envelope.TransportFunc(nextHop), Hops: map[string]queue.Hop{"partner": {Transport: envelope.TransportFunc(deadHop)}},
	})
	mailtest.Must(t, err)
	t.Cleanup(func() { mailtest.Must(t, r.queue.Close()) })
	authorize, err := Token(secret + "\n")
	mailtest.Must(t, err)
	cfg := Config{Queue: r.queue, Pipeline: pipeline, Authorize: authorize, History: log.History, SpoolDir: t.TempDir()}
	for _, change := range adjust {
		change(&cfg)
	}
	r.Handler, err = New(cfg)
	mailtest.Must(t, err)
	return r
}

// send queues a message, and returns its envelope ID.
func (r *rig) send(subject string, sender envelope.Address, recipients ...envelope.Address) string {
	r.t.Helper()
	r.sent++
	env := mailtest.Envelope(sender, recipients...)
	env.ID, env.Origin = fmt.Sprintf("6f1c2a9e-77b0-4c55-9d1e-%012d", r.sent), envelope.Origin{Channel: envelope.ChannelPickup, Account: sender.Local()}
	msg := mailtest.Message(r.t, fmt.Sprintf("From: %s\nTo: %s\nMessage-Id: <%d@example.com>\n\nthe body\n", sender, recipients[0], r.sent))
	mailtest.Must(r.t, msg.Header.SetText("Subject", subject))
	mailtest.Must(r.t, r.queue.Send(r.t.Context(), env, msg))
	return env.ID
}

func (r *rig) drain() {
	r.t.Helper()
	mailtest.Must(r.t, r.queue.Drain(r.t.Context()))
}

// stuck leaves four entries, and delivers one message.
func (r *rig) stuck() *rig {
	r.send("Invoice", "billing@example.com", "busy@example.net", "ana@example.net")
	r.send("Order", "shop@example.com", "orders@example.org")
	r.send("Prize", "suspect@junk.example", "ana@example.net")
	r.send("Report", "", "busy@example.net")
	r.send("Welcome", "shop@example.com", "ben@example.net")
	r.drain()
	return r
}

func (r *rig) count(f queue.Filter) int {
	r.t.Helper()
	summary, err := r.queue.Summarize(r.t.Context(), f)
	mailtest.Must(r.t, err)
	return summary.Count
}

// call makes a request with the token. The header is names and values in turn.
func (r *rig) call(method, target, body string, header ...string) *httptest.ResponseRecorder {
	request := httptest.NewRequest(method, target, strings.NewReader(body))
	request.Header.Set("Authorization", "Bearer "+secret)
	for i := 0; i < len(header); i += 2 {
		request.Header.Set(header[i], header[i+1])
	}
	answer := httptest.NewRecorder()
	r.ServeHTTP(answer, request)
	return answer
}

func decode[T any](t *testing.T, answer *httptest.ResponseRecorder) (value T) {
	t.Helper()
	if answer.Code != http.StatusOK {
		t.Fatalf("got %d %s", answer.Code, answer.Body)
	}
	mailtest.Must(t, json.Unmarshal(answer.Body.Bytes(), &value))
	return value
}

func get[T any](r *rig, route string) T {
	r.t.Helper()
	return decode[T](r.t, r.call("GET", "/api/v1/"+route, ""))
}

func (r *rig) post(route, body string) Result {
	r.t.Helper()
	return decode[Result](r.t, r.call("POST", "/api/v1/"+route, body))
}

func wantAnswer(t *testing.T, answer *httptest.ResponseRecorder, status int, parts ...string) {
	t.Helper()
	if answer.Code != status {
		t.Errorf("got %d, want %d: %s", answer.Code, status, answer.Body)
	}
	wantText(t, answer.Body.String(), parts...)
}

func wantText(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in:\n%s", part, text)
		}
	}
}
