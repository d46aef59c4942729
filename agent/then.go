package agent

import (
	"context"
	"errors"
	"fmt"

	"github.com/mailroot/mailroot/envelope"
)

// Then returns a Transport that takes each message through the pipeline and gives
// what comes out to next, once for each fork and hop. It is for hosts without a queue.
//
// The outcomes of expanded, rewritten and forked recipients are mapped back to those
// that Send was given, and a temporary failure wins. No route is a temporary failure.
// A retry runs the agents again, and so may repeat a copy or a group's member.
//
// Copies that agents add or submit are sent first. If one fails for now, so does the
// whole message. If one fails for good, that is logged and is not the sender's failure.
func (p *Pipeline) Then(next envelope.Transport) envelope.Transport { return &then{p, next} }

type then struct {
	p    *Pipeline
	next envelope.Transport
}

// waitingKey marks the context of a Send whose SMTP client still waits for its reply.
type waitingKey struct{}

func (t *then) Send(ctx context.Context, env *envelope.Envelope, msg *envelope.Message) error {
	l := t.p.lineup.Load()
	if len(env.Recipients) == 0 {
		return &envelope.Status{Code: 554, Enhanced: "5.5.1", Text: "No recipients"}
	}
	if t.p.passesThrough(l, env, msg) {
		r := t.p.passThrough(env, msg)
		return send(ctx, t.next, r.Envelope, r.Message)
	}
	j, err := t.p.categorize(ctx, l, env, msg)
	if err != nil {
		return err
	}
	waiting, _ := ctx.Value(waitingKey{}).(bool)
	d := dispatch{job: j, next: t.next, reports: t, waiting: waiting, verdicts: make([]*envelope.Status, len(env.Recipients))}
	return d.run(ctx)
}

func send(ctx context.Context, t envelope.Transport, env *envelope.Envelope, msg *envelope.Message) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("the transport panicked: %v", cause)
		}
	}()
	if t == nil {
		return errors.New("no transport was given")
	}
	return t.Send(ctx, env, msg)
}
