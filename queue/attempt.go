package queue

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"time"

	"github.com/mailroot/mailroot/envelope"
)

// transportGrace is how long a transport may take to notice that a run has ended.
const transportGrace = time.Second

// An answer is what came of one call of a transport. It holds none of the
// transport's own errors, whose methods could panic.
type answer struct {
	// statuses has each recipient's failure, or nil.
	statuses []*envelope.Status
	sign     sign
}

// A sign is what an answer says of the hop's health.
type sign int

const (
	signNone   sign = iota // the transport crashed or was abandoned
	signAlive              // a success, or a reply of any kind
	signVague              // an unclassified error
	signOutage             // envelope.ErrUnavailable
)

// attempt calls the transport on a goroutine of its own, so that the queue outlives
// a panic, runtime.Goexit and a call that never returns. Such a call keeps its slot
// and its message until the run ends, as it may yet deliver.
func (h *hop) attempt(ctx context.Context, it openItem) answer {
	answered, count := make(chan answer, 1), len(it.env.Recipients)
	failure := func(text string) answer { return answer{statuses: envelope.Classify(errors.New(text), count)} }
	env, id := it.env.Clone(), it.env.ID
	go func() {
		growStack()
		returned := false
		defer func() {
			if !returned {
				cause := "runtime.Goexit was called"
				if value := recover(); value != nil {
					cause = fmt.Sprint(value)
				}
				h.logger.Error("transport panicked", "hop", h.name, "id", id, "panic", cause, "stack", string(debug.Stack()))
				answered <- failure("the transport panicked: " + cause)
			}
		}()
		answered <- interpret(h.send(ctx, env, it.msg), count)
		returned = true
	}()
	select {
	case a := <-answered:
		return a
	case <-ctx.Done():
	}
	select {
	case a := <-answered:
		return a
	case <-time.After(transportGrace):
		h.logger.Error("abandoned a transport that ignores its context", "hop", h.name, "id", id)
		return failure("the transport did not return when its context ended")
	}
}

func (h *hop) send(ctx context.Context, env *envelope.Envelope, msg *envelope.Message) error {
	if h.Timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, h.Timeout)
		defer cancel()
	}
	return h.Transport.Send(ctx, env, msg)
}

func interpret(err error, recipients int) answer {
	a := answer{statuses: envelope.Classify(err, recipients), sign: signOf(err)}
	var original, copied *envelope.Status
	for i, status := range a.statuses {
		if status == nil {
			continue
		}
		if status != original { // recipients that failed alike go on sharing one
			if original, copied = status, new(*status); status.Err != nil {
				copied.Err = errors.New(status.Err.Error())
			}
		}
		a.statuses[i] = copied
	}
	return a
}

func signOf(err error) sign {
	_, replied := errors.AsType[*envelope.Status](err)
	_, repliedForEach := errors.AsType[envelope.RecipientErrors](err)
	switch {
	case errors.Is(err, envelope.ErrUnavailable):
		return signOutage
	case err == nil || replied || repliedForEach:
		return signAlive
	}
	return signVague
}
