package agent_test

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"sync"
	"testing"

	"go.uber.org/goleak"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type (
	address  = envelope.Address
	mailFunc = func(context.Context, *agent.Mail) error
)

const sender = "app@example.com"

func hook(f func(*agent.Mail) error) mailFunc {
	return func(_ context.Context, m *agent.Mail) error { return f(m) }
}

func returns(err error) func(*agent.Mail) error { return func(*agent.Mail) error { return err } }

func onSubmitted(name string, f func(*agent.Mail) error) agent.Agent {
	return agent.New(name, agent.Hooks{OnSubmittedMessage: hook(f)})
}

func onRouted(name string, f func(*agent.Mail) error) agent.Agent {
	return agent.New(name, agent.Hooks{OnRoutedMessage: hook(f)})
}

func prefix(text string) func(*agent.Mail) error {
	return func(m *agent.Mail) error {
		return m.Message.Header.Set("Subject", text+m.Message.Header.Get("Subject"))
	}
}

func local(name string) func(envelope.Recipient) bool {
	return func(r envelope.Recipient) bool { return r.Address.Local() == name }
}

func newPipeline(t testing.TB, config agent.Config, agents ...agent.Agent) *agent.Pipeline {
	t.Helper()
	config.Agents = agents
	p, err := agent.NewPipeline(config)
	mailtest.Must(t, err)
	return p
}

func hello(t testing.TB) *envelope.Message {
	return mailtest.Message(t, "Subject: hello\n\nThe secret.\n")
}

// to returns an envelope for the given recipients, with @example.net where they lack a domain.
func to(names ...string) *envelope.Envelope {
	env := mailtest.Envelope(sender, addresses(names...)...)
	env.ID = "id1"
	return env
}

func addresses(names ...string) (list []address) {
	for _, name := range names {
		if !strings.Contains(name, "@") {
			name += "@example.net"
		}
		list = append(list, address(name))
	}
	return list
}

func short(list []address) string {
	return strings.ReplaceAll(strings.Trim(fmt.Sprint(list), "[]"), "@example.net", "")
}

func process(t *testing.T, p *agent.Pipeline, env *envelope.Envelope) []agent.Result {
	t.Helper()
	results, err := p.Process(t.Context(), env, hello(t))
	mailtest.Must(t, err)
	return results
}

func again(t *testing.T, p *agent.Pipeline, held agent.Result) []agent.Result {
	t.Helper()
	results, err := p.Process(t.Context(), held.Envelope, held.Message)
	mailtest.Must(t, err)
	return results
}

func deferred(t *testing.T, p *agent.Pipeline, env *envelope.Envelope) *agent.Deferral {
	t.Helper()
	results, err := p.Process(t.Context(), env, hello(t))
	d, ok := errors.AsType[*agent.Deferral](err)
	if !ok || results != nil {
		t.Fatalf("got %q and %v, want a deferral", summary(results), err)
	}
	for _, status := range envelope.Classify(err, len(env.Recipients)) {
		if status == nil || status.Permanent() {
			t.Errorf("the deferral is classified as %v", status)
		}
	}
	return d
}

// summary spells results as "deliver a b >hop; fail c 5.1.1".
func summary(results []agent.Result) string {
	var list []string
	for _, r := range results {
		text := string(r.Fate) + " " + short(r.Envelope.Addresses())
		if r.Status != nil {
			text += " " + string(r.Status.Enhanced)
		} else if hop := r.Envelope.Recipients[0].Hop; hop != "" {
			text += " >" + hop
		}
		list = append(list, text)
	}
	return strings.Join(list, "; ")
}

// codes spells the outcome of a Send as "ok 550 451".
func codes(err error, recipients int) string {
	var list []string
	for _, status := range envelope.Classify(err, recipients) {
		if status == nil {
			list = append(list, "ok")
		} else {
			list = append(list, fmt.Sprint(status.Code))
		}
	}
	return strings.Join(list, " ")
}

func equal[T any](t *testing.T, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

func contains(t *testing.T, got any, want string) {
	t.Helper()
	if !strings.Contains(fmt.Sprint(got), want) {
		t.Errorf("%q is not in:\n%v", want, got)
	}
}

func lacks(t *testing.T, got any, unwanted string) {
	t.Helper()
	if strings.Contains(fmt.Sprint(got), unwanted) {
		t.Errorf("%q is in:\n%v", unwanted, got)
	}
}

// A sink keeps what it is sent. It fails recipients whose names start with "busy"
// for now, and with "gone" for good.
type sink struct{ got []agent.Result }

func (s *sink) Send(_ context.Context, env *envelope.Envelope, msg *envelope.Message) error {
	s.got = append(s.got, agent.Result{Envelope: env.Clone(), Message: msg.Clone()})
	each := make(envelope.RecipientErrors, len(env.Recipients))
	for i, r := range env.Recipients {
		if strings.HasPrefix(string(r.Address), "busy") {
			each[i] = &envelope.Status{Code: 450, Text: string(r.Address) + " is busy"}
		} else if strings.HasPrefix(string(r.Address), "gone") {
			each[i] = &envelope.Status{Code: 550, Text: string(r.Address) + " is gone"}
		}
	}
	return each
}

func (s *sink) String() string {
	var list []string
	for _, r := range s.got {
		list = append(list, short(r.Envelope.Addresses()))
	}
	return strings.Join(list, "; ")
}

type eventLog struct {
	mu     sync.Mutex
	events []envelope.Event
}

func (l *eventLog) add(e envelope.Event) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.events = append(l.events, e)
}

func (l *eventLog) lines() (list []string) {
	for _, e := range l.events {
		text := fmt.Sprintln(e.Kind, e.Agent, e.Hook, e.Action, short(e.Recipients), short([]address{e.Related}), e.Reason)
		list = append(list, strings.Join(strings.Fields(text), " "))
	}
	return list
}

func directory(t *testing.T, entries ...agent.Entry) agent.Config {
	t.Helper()
	d, err := agent.NewStaticDirectory(entries...)
	mailtest.Must(t, err)
	return agent.Config{Directory: d, Domains: map[string]agent.DomainKind{"example.net": agent.Authoritative}}
}

func mailbox(name string, forwardTo ...string) agent.Entry {
	return agent.Entry{Address: addresses(name)[0], ForwardTo: addresses(forwardTo...)}
}

func group(name string, members ...string) agent.Entry {
	return agent.Entry{Address: addresses(name)[0], Group: true, Members: addresses(members...)}
}
