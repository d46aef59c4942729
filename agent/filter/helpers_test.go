package filter_test

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/filter"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
)

var _ filter.Resolver = (*net.Resolver)(nil)

// A zone is a resolver. Its keys are a type and a name. The records "fail", "hang" and
// "panic" do that.
type zone map[string][]string

func (z zone) find(ctx context.Context, kind, name string) ([]string, error) {
	records := z[kind+" "+name]
	switch {
	case len(records) == 0:
		return nil, &net.DNSError{Err: "no such host", Name: name, IsNotFound: true}
	case records[0] == "fail":
		return nil, &net.DNSError{Err: "server misbehaving", Name: name}
	case records[0] == "hang":
		<-ctx.Done()
		return nil, ctx.Err()
	case records[0] == "panic":
		panic("the resolver is broken")
	}
	return records, nil
}

func (z zone) LookupTXT(ctx context.Context, name string) ([]string, error) {
	return z.find(ctx, "TXT", name)
}

func (z zone) LookupAddr(ctx context.Context, ip string) ([]string, error) {
	return z.find(ctx, "PTR", ip)
}

func (z zone) LookupIPAddr(ctx context.Context, name string) (addresses []net.IPAddr, err error) {
	records, err := z.find(ctx, "A", name)
	for _, record := range records {
		addresses = append(addresses, net.IPAddr{IP: net.ParseIP(record)})
	}
	return addresses, err
}

func (z zone) LookupMX(ctx context.Context, name string) (hosts []*net.MX, err error) {
	records, err := z.find(ctx, "MX", name)
	for _, record := range records {
		hosts = append(hosts, &net.MX{Host: record})
	}
	return hosts, err
}

// transact takes one message through a Receiver as a server does. It returns the refusal
// that ended it, or else that of a recipient.
func transact(ctx context.Context, r *agent.Receiver, env *envelope.Envelope, msg *envelope.Message) error {
	refused := func(err error) bool {
		if status, ok := errors.AsType[*envelope.Status](err); ok {
			_ = r.Reject(ctx, status)
		}
		return err != nil
	}
	recipients := env.Recipients
	env.Recipients = nil
	if err := r.Mail(ctx, env); refused(err) {
		return err
	}
	var refusal error
	for _, recipient := range recipients {
		if err := r.Rcpt(ctx, &recipient); !refused(err) {
			env.Recipients = append(env.Recipients, recipient)
		} else if refusal = err; errors.Is(err, agent.ErrDisconnect) {
			return err
		}
	}
	if len(env.Recipients) == 0 {
		return refusal
	}
	if err := r.EndOfHeaders(ctx, msg.Header); refused(err) {
		return err
	}
	if err := r.EndOfData(ctx, msg.Body); refused(err) {
		return err
	}
	return refusal
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

type letter struct {
	env *envelope.Envelope
	msg *envelope.Message
}

// A rig is a pipeline that is authoritative for example.com, and what came out of it.
type rig struct {
	t        testing.TB
	pipeline *agent.Pipeline

	mu              sync.Mutex
	delivered, held []letter
	decisions       []string // "agent action: reason"
}

func newRig(t testing.TB, agents ...agent.Agent) *rig {
	return newRigWith(t, agent.Config{Agents: agents})
}

func newRigWith(t testing.TB, config agent.Config) *rig {
	r := &rig{t: t}
	config.Domains = map[string]agent.DomainKind{"example.com": agent.Authoritative}
	config.TrustedHops, config.Quarantine = []string{envelope.DefaultHop}, r.into(&r.held)
	config.OnEvent = func(e envelope.Event) {
		r.mu.Lock()
		defer r.mu.Unlock()
		if e.Kind == envelope.EventAgent {
			r.decisions = append(r.decisions, e.Agent+" "+e.Action+": "+e.Reason)
		}
	}
	r.pipeline = must(agent.NewPipeline(config))
	return r
}

func (r *rig) into(list *[]letter) envelope.Transport {
	return envelope.TransportFunc(func(_ context.Context, env *envelope.Envelope, msg *envelope.Message) error {
		msg, err := msg.Detach()
		r.mu.Lock()
		defer r.mu.Unlock()
		*list = append(*list, letter{env.Clone(), msg})
		return err
	})
}

func (r *rig) transport() envelope.Transport { return r.pipeline.Then(r.into(&r.delivered)) }

// A post is a message and its client. What is left out gets a harmless value.
type post struct {
	ip, helo, account string
	from              envelope.Address // "<>" is the null sender
	to                []envelope.Address
	text              string
}

func (p post) letter(t testing.TB) (*envelope.Envelope, *envelope.Message) {
	if p.to == nil {
		p.to = []envelope.Address{"mary@example.com"}
	}
	sender := envelope.Address(strings.TrimPrefix(string(cmp.Or(p.from, "bob@example.org")), "<>"))
	return mailtest.Envelope(sender, p.to...), mailtest.Message(t, cmp.Or(p.text, "From: bob@example.org\n\nHello\n"))
}

func (r *rig) connect(p post) *agent.Receiver {
	receiver := r.pipeline.NewReceiver(agent.Client{
		Remote: netip.AddrPortFrom(netip.MustParseAddr(cmp.Or(p.ip, "192.0.2.7")), 49152),
		Helo:   cmp.Or(p.helo, "mail.example.org"), Account: p.account,
	}, r.transport())
	mailtest.Must(r.t, receiver.Connect(r.t.Context()))
	return receiver
}

// smtp sends p on a connection of its own, and returns the reply.
func (r *rig) smtp(p post) string {
	receiver := r.connect(p)
	defer receiver.Disconnect(r.t.Context())
	return r.send(receiver, p)
}

func (r *rig) send(receiver *agent.Receiver, p post) string {
	env, msg := p.letter(r.t)
	return reply(transact(r.t.Context(), receiver, env, msg))
}

// via sends p as mail that came in by the given channel.
func (r *rig) via(channel envelope.Channel, p post) string {
	env, msg := p.letter(r.t)
	env.Origin.Channel = channel
	return reply(r.transport().Send(r.t.Context(), env, msg))
}

const accepted = "250"

func reply(err error) string {
	status, ok := errors.AsType[*envelope.Status](err)
	switch {
	case err == nil:
		return accepted
	case !ok:
		return err.Error()
	case errors.Is(err, agent.ErrDisconnect):
		return status.Reply() + " (closed)"
	}
	return status.Reply()
}

func (r *rig) only() letter {
	r.t.Helper()
	if len(r.delivered) != 1 {
		r.t.Fatalf("%d messages were delivered, want 1; decisions: %q", len(r.delivered), r.decisions)
	}
	return r.delivered[0]
}

func (r *rig) wantDecision(text string) {
	r.t.Helper()
	if !slices.ContainsFunc(r.decisions, func(d string) bool { return strings.Contains(d, text) }) {
		r.t.Errorf("no decision has %q: %q", text, r.decisions)
	}
}

func wantPrefix(t testing.TB, got, want string) {
	t.Helper()
	if !strings.HasPrefix(got, want) {
		t.Errorf("got %q, want it to start with %q", got, want)
	}
}

func wantEqual[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %#v, want %#v", what, got, want)
	}
}
