package agent_test

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
)

var stranger = agent.Client{Remote: netip.MustParseAddrPort("[::ffff:192.0.2.1]:4000"), Source: "listener"}

func session(f func(*agent.Session) error) func(context.Context, *agent.Session) error {
	return func(_ context.Context, s *agent.Session) error { return f(s) }
}

func rcpt(f func(*agent.Session, *envelope.Recipient) error) func(context.Context, *agent.Session, *envelope.Recipient) error {
	return func(_ context.Context, s *agent.Session, r *envelope.Recipient) error { return f(s, r) }
}

func onData(name string, f func(*agent.Mail) error) agent.Agent {
	return agent.New(name, agent.Hooks{OnEndOfData: hook(f)})
}

// transact does for one message what a server does, and returns the first refusal.
func transact(t *testing.T, r *agent.Receiver, names ...string) error {
	ctx, env, msg := t.Context(), mailtest.Envelope(sender), hello(t)
	if err := r.Mail(ctx, env); err != nil {
		return err
	}
	for _, recipient := range to(names...).Recipients {
		if err := r.Rcpt(ctx, &recipient); err != nil {
			return err
		}
		env.Recipients = append(env.Recipients, recipient)
	}
	if err := r.Data(ctx); err != nil {
		return err
	}
	if err := r.EndOfHeaders(ctx, msg.Header); err != nil {
		return err
	}
	return r.EndOfData(ctx, msg.Body)
}

// everywhere returns hooks that call f on all nineteen events.
func everywhere(f func(event string) error) (hooks agent.Hooks) {
	for field, value := range reflect.ValueOf(&hooks).Elem().Fields() {
		if value.Kind() == reflect.Func {
			value.Set(reflect.MakeFunc(field.Type, func([]reflect.Value) []reflect.Value {
				return []reflect.Value{reflect.ValueOf(new(f(field.Name))).Elem()}
			}))
		}
	}
	return hooks
}

func TestAllNineteenEventsInOrder(t *testing.T) {
	var seen []string
	see := func(event string) error { seen = append(seen, event); return nil }
	p := newPipeline(t, agent.Config{},
		agent.New("AgentA", agent.Hooks{OnEndOfHeaders: hook(func(*agent.Mail) error { return see("AgentA") })}),
		agent.New("all", everywhere(see)),
		agent.New("idle", agent.Hooks{}),
		agent.New("AgentB", agent.Hooks{OnMailCommand: session(func(*agent.Session) error { return see("AgentB") })}))
	var next sink
	ctx, r := t.Context(), p.NewReceiver(stranger, p.Then(&next))
	mailtest.Must(t, errors.Join(r.Connect(ctx), r.Ehlo(ctx, "one.test"), r.Helo(ctx, "two.test"), r.Auth(ctx, "PLAIN"),
		r.EndOfAuthentication(ctx, "ann"), transact(t, r, "a"), r.Help(ctx), r.Noop(ctx), r.Reject(ctx, &envelope.Status{Code: 500}), r.Rset(ctx)))
	r.Disconnect(ctx)

	equal(t, seen, strings.Fields(`OnConnect OnEhloCommand OnHeloCommand OnAuthCommand OnEndOfAuthentication
		OnMailCommand AgentB OnRcptToCommand OnDataCommand AgentA OnEndOfHeaders OnEndOfData
		OnSubmittedMessage OnResolvedMessage OnRoutedMessage OnCategorizedMessage
		OnHelpCommand OnNoopCommand OnReject OnRsetCommand OnDisconnect`))
	equal(t, next.got[0].Message, hello(t))
	equal(t, next.got[0].Envelope.Origin, envelope.Origin{
		Channel: envelope.ChannelSMTP, Source: "listener", Helo: "two.test", IP: netip.MustParseAddr("192.0.2.1"), Account: "ann",
	})
}

func TestAFaultInAnyReceiveHookIsAQuiet451(t *testing.T) {
	for event := range strings.FieldsSeq("OnMailCommand OnRcptToCommand OnDataCommand OnEndOfHeaders OnEndOfData") {
		for _, fault := range []func() error{func() error { return errors.New("private") }, func() error { panic("private") }} {
			var next sink
			p := newPipeline(t, agent.Config{}, agent.New("bad", everywhere(func(now string) error {
				if now == event {
					return fault()
				}
				return nil
			})))
			err := transact(t, p.NewReceiver(stranger, &next), "a")
			equal(t, envelope.Classify(err, 1)[0].Reply(), "451 4.3.0 Temporary failure, try again later")
			contains(t, err, `"bad" on `+event)
			equal(t, next.String(), "")
		}
	}
}

func TestRefusedCommandsChangeNothing(t *testing.T) {
	var log eventLog
	verdict := agent.Reject(550, "5.7.1", "No")
	p := newPipeline(t, agent.Config{OnEvent: log.add}, agent.New("no", everywhere(func(string) error { return verdict })))
	ctx, r := t.Context(), p.NewReceiver(stranger, nil)
	equal(t, codes(r.Ehlo(ctx, "a.test"), 1)+codes(r.EndOfAuthentication(ctx, "ann"), 1)+codes(r.Mail(ctx, to()), 1), "550550550")
	equal(t, r.Client, stranger)
	equal(t, codes(r.Rcpt(ctx, &envelope.Recipient{}), 1)+codes(r.Data(ctx), 1)+codes(r.EndOfData(ctx, envelope.Body{}), 1), "503503503")
	equal(t, log.lines()[0], "AGENTINFO no OnEhloCommand reject 550 5.7.1 No")
	equal(t, log.events[0].Origin.Helo, "a.test")
	mailtest.Must(t, r.Reject(ctx, &envelope.Status{Code: 550}))

	verdict = agent.Discard("nothing to discard")
	equal(t, codes(r.Connect(ctx), 1), "451")
	for _, code := range []int{421, 554} {
		verdict = agent.Disconnect(code, "", "Bye")
		for _, err := range []error{r.Noop(ctx), r.Reject(ctx, &envelope.Status{Code: 550})} {
			equal(t, codes(err, 1), fmt.Sprint(code))
			equal(t, errors.Is(err, agent.ErrDisconnect), true)
		}
	}
}

func TestCommandsCanBeRewritten(t *testing.T) {
	var next sink
	p := newPipeline(t, agent.Config{}, agent.New("rewrite", agent.Hooks{
		OnMailCommand: session(func(s *agent.Session) error { s.Envelope.Sender = "new@example.com"; return nil }),
		OnRcptToCommand: rcpt(func(s *agent.Session, r *envelope.Recipient) error {
			s.Envelope.SetProperty("rewrite.before", fmt.Sprint(len(s.Envelope.Recipients)))
			r.Address = address(strings.Replace("x"+string(r.Address), "bad", " ", 1))
			return nil
		}),
	}))
	r := p.NewReceiver(stranger, &next)
	mailtest.Must(t, transact(t, r, "a", "b"))
	env := next.got[0].Envelope
	equal(t, fmt.Sprintln(env.Sender, next.String(), env.Recipients[0].Original.Address, env.Properties), "new@example.com xa xb a@example.net map[rewrite.before:1]\n")
	equal(t, codes(transact(t, r, "bad"), 1), "451")
}

func TestVerdictsOnTheMessage(t *testing.T) {
	reject := agent.Reject(554, "5.7.1", "No")
	forkB := func(verdict error) func(*agent.Mail) error {
		return func(m *agent.Mail) error { m.Fork(local("b"), returns(verdict)); return nil }
	}
	for _, c := range []struct {
		name, account    string
		hook             func(*agent.Mail) error
		code, sent, held string
	}{
		{"reject", "", returns(reject), "554", "", ""},
		{"discard", "", returns(agent.Discard("")), "ok", "", ""},
		{"quarantine", "", returns(agent.Quarantine("")), "ok", "", "a b"},
		{"fork", "", forkB(nil), "ok", "a; b", ""},
		{"defer a fork", "", forkB(agent.Defer(0, "")), "451", "", ""},
		{"reject a stranger's fork", "", forkB(reject), "ok", "a", "b"},
		{"reject an account's fork", "ann", forkB(reject), "ok", "a; " + sender, ""},
		{"submit and reject", "", func(m *agent.Mail) error { return errors.Join(m.Submit(to("audit"), m.Message), reject) }, "554", "audit", ""},
	} {
		for event, hooks := range map[string]agent.Hooks{
			"headers": {OnEndOfHeaders: hook(c.hook)},
			"data":    {OnEndOfData: hook(c.hook)},
			"categorizer": {OnSubmittedMessage: hook(func(m *agent.Mail) error {
				if m.Envelope.Origin.Channel != envelope.ChannelSMTP {
					return nil
				}
				return c.hook(m)
			})},
		} {
			t.Run(c.name+" on "+event, func(t *testing.T) {
				var next, held sink
				p := newPipeline(t, agent.Config{Quarantine: &held}, agent.New("judge", hooks))
				equal(t, codes(transact(t, p.NewReceiver(agent.Client{Account: c.account}, p.Then(&next)), "a", "b"), 1), c.code)
				equal(t, next.String(), c.sent)
				equal(t, held.String(), c.held)
				for _, r := range held.got {
					equal(t, r.Message, hello(t))
				}
			})
		}
	}
}

func TestOneReplyForAllRecipients(t *testing.T) {
	for _, p := range []*agent.Pipeline{newPipeline(t, agent.Config{}), newPipeline(t, agent.Config{}, onData("a", add("gone9")))} {
		for given, want := range map[string]string{"a b": "ok", "a gone": "451", "gone1 gone2": "550", "busy1 busy2": "450", "busy gone": "451"} {
			equal(t, codes(transact(t, p.NewReceiver(stranger, &sink{}), strings.Fields(given)...), 1), want)
		}
	}
	p := newPipeline(t, agent.Config{}, onData("a", add("busy")))
	equal(t, codes(transact(t, p.NewReceiver(stranger, &sink{}), "a"), 1), "451")

	p = newPipeline(t, agent.Config{}, onData("a", returns(agent.Disconnect(554, "", "Bye"))))
	equal(t, errors.Is(transact(t, p.NewReceiver(stranger, &sink{}), "a"), agent.ErrDisconnect), true)
}

func TestEarlyVerdictsWaitForTheMessageAndLaterAgentsStillSeeIt(t *testing.T) {
	var next, held sink
	early := agent.New("early", agent.Hooks{OnRcptToCommand: rcpt(func(_ *agent.Session, r *envelope.Recipient) error {
		return map[string]error{"b": agent.Discard("trap"), "c": agent.Quarantine("odd")}[r.Address.Local()]
	})})
	r := newPipeline(t, agent.Config{Quarantine: &held}, early, onData("scan", prefix("s"))).NewReceiver(stranger, &next)
	mailtest.Must(t, errors.Join(transact(t, r, "a", "b", "c"), transact(t, r, "d")))
	equal(t, next.String()+"|"+held.String(), "a; d|c")
	equal(t, subjects(held.got), []string{"shello"})
	equal(t, held.got[0].Envelope.Properties[agent.PropertyQuarantineAgent], "early")

	r = newPipeline(t, agent.Config{}, early).NewReceiver(stranger, &next)
	equal(t, codes(transact(t, r, "a", "c"), 1), "451")
	equal(t, next.String(), "a; d")
}

func TestAnAllowListedConnectionSkipsAntiSpamAgents(t *testing.T) {
	var seen []string
	spam := everywhere(func(event string) error { seen = append(seen, event); return nil })
	spam.AntiSpam = true
	allow := agent.New("allow", agent.Hooks{OnConnect: session(func(s *agent.Session) error { s.BypassAntiSpam(); return nil })})
	p := newPipeline(t, agent.Config{}, allow, agent.New("spam", spam), onData("virus", prefix("v")))
	var next sink
	r := p.NewReceiver(stranger, p.Then(&next))
	mailtest.Must(t, errors.Join(r.Connect(t.Context()), transact(t, r, "a")))
	r.Disconnect(t.Context())
	equal(t, seen, []string{"OnDisconnect"})
	equal(t, subjects(next.got), []string{"vhello"})
}

func TestSessionStateIsForOneAgentAndOneConnection(t *testing.T) {
	var totals []int
	counter := func(name string, step int) agent.Agent {
		return agent.New(name, agent.Hooks{
			OnEndOfData: hook(func(m *agent.Mail) error { *agent.State[int](m.Session) += step; return nil }),
			OnReject: func(_ context.Context, s *agent.Session, reply *envelope.Status) error {
				*agent.State[int](s) += reply.Code
				return nil
			},
			OnDisconnect: session(func(s *agent.Session) error { totals = append(totals, *agent.State[int](s)); panic("oops") }),
		})
	}
	p := newPipeline(t, agent.Config{}, counter("one", 1), counter("ten", 10))
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	for range 2 {
		r := p.NewReceiver(stranger, &sink{})
		mailtest.Must(t, errors.Join(transact(t, r, "a"), transact(t, r, "a"), r.Reject(t.Context(), &envelope.Status{Code: 500})))
		r.Disconnect(ended)
	}
	equal(t, totals, []int{502, 520, 502, 520})
}

func TestTarpitHonoursTheContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPipeline(t, agent.Config{}, agent.New("slow", agent.Hooks{
			OnNoopCommand: func(ctx context.Context, s *agent.Session) error { return s.Tarpit(ctx, 5*time.Second) },
		}))
		ctx, cancel := context.WithTimeout(t.Context(), 7*time.Second)
		defer cancel()
		r, start := p.NewReceiver(stranger, nil), time.Now()
		equal(t, codes(r.Noop(ctx), 1)+" "+codes(r.Noop(ctx), 1), "ok 451")
		equal(t, time.Since(start), 7*time.Second)
	})
}

// The race detector is the judge of this one.
func TestAnAbandonedHookSharesNothingWithTheSession(t *testing.T) {
	scribble := func(s *agent.Session) error {
		time.Sleep(time.Hour)
		s.Envelope.SetProperty("late", "yes")
		s.Envelope.Sender, s.Helo = "late@example.com", "late"
		s.BypassAntiSpam()
		s.Record("late", "")
		*agent.State[int](s)++
		return nil
	}
	for _, hooks := range []agent.Hooks{
		{OnRcptToCommand: rcpt(func(s *agent.Session, r *envelope.Recipient) error {
			defer func() { r.Hop = "x" }()
			return scribble(s)
		})},
		{OnEndOfData: hook(func(m *agent.Mail) error { return errors.Join(scribble(m.Session), add("late")(m)) })},
	} {
		synctest.Test(t, func(t *testing.T) {
			var log eventLog
			var next sink
			closed := false
			other := agent.New("other", agent.Hooks{
				OnMailCommand: session(func(s *agent.Session) error { *agent.State[int](s)++; return nil }),
				OnDisconnect:  session(func(*agent.Session) error { closed = true; return nil }),
			})
			p := newPipeline(t, agent.Config{OnEvent: log.add}, agent.New("hang", hooks), other)
			r, start := p.NewReceiver(stranger, &next), time.Now()
			equal(t, errors.Is(transact(t, r, "a"), agent.ErrCrashed), true)
			time.Sleep(time.Hour - time.Since(start))
			equal(t, codes(transact(t, r, "a"), 1), "451")
			r.Disconnect(t.Context())
			synctest.Wait()
			equal(t, fmt.Sprint(closed, next.String(), r.Client.Helo, p.Agents()[0].Hooks[0].Calls), "true1")
			lacks(t, log.lines(), "late")
		})
	}
}

func TestTheServersOwnRefusalOfTheDataEndsTheMessage(t *testing.T) {
	var log eventLog
	p := newPipeline(t, agent.Config{OnEvent: log.add}, agent.New("look", agent.Hooks{
		OnEndOfHeaders: hook(func(m *agent.Mail) error { m.Record("stamp", "seen"); return nil }),
		OnNoopCommand:  session(func(s *agent.Session) error { equal(t, s.Envelope, nil); return nil }),
	}))
	ctx, r := t.Context(), p.NewReceiver(stranger, nil)
	mailtest.Must(t, errors.Join(r.Mail(ctx, to("a")), r.Reject(ctx, &envelope.Status{Code: 550}), r.Data(ctx),
		r.EndOfHeaders(ctx, hello(t).Header), r.Reject(ctx, &envelope.Status{Code: 552}), r.Noop(ctx)))
	equal(t, log.lines(), []string{"AGENTINFO look OnEndOfHeaders stamp a seen"})
}

func TestALoopIsRefusedWhileTheClientWaits(t *testing.T) {
	ctx, r := t.Context(), newPipeline(t, agent.Config{MaxHops: 1}).NewReceiver(stranger, nil)
	mailtest.Must(t, r.Mail(ctx, to("a")))
	contains(t, r.EndOfHeaders(ctx, mailtest.Message(t, "Received: a\nReceived: b\n\n").Header), "554 5.4.6")
}
