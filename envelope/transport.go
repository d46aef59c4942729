package envelope

import (
	"context"
	"errors"
	"fmt"
)

// A Transport takes responsibility for messages.
type Transport interface {
	// Send returns nil once the transport is responsible for every recipient. An
	// error that is or wraps a 5xx *[Status] is permanent, and any other is
	// temporary; [RecipientErrors] gives each recipient its own.
	//
	// Send is called from several goroutines at once, and should return soon after
	// ctx ends. It neither changes nor keeps its arguments: to hold on to them, use
	// [Envelope.Clone] and [Message.Detach]. A transport that wraps another passes
	// ctx on.
	Send(ctx context.Context, env *Envelope, msg *Message) error
}

// TransportFunc makes a function a [Transport].
type TransportFunc func(ctx context.Context, env *Envelope, msg *Message) error

// Send calls f.
func (f TransportFunc) Send(ctx context.Context, env *Envelope, msg *Message) error {
	return f(ctx, env, msg)
}

// ErrUnavailable is wrapped by a temporary error that no other message would
// escape either: the server is down, the login refused, the disk full. The
// caller then backs off as a whole, rather than try each message in turn.
var ErrUnavailable = errors.New("transport unavailable")

// RecipientErrors gives each recipient its own outcome. It is indexed like
// Envelope.Recipients, and nil means accepted. It has no Unwrap method, so that
// one recipient's refusal is never taken for everyone's.
type RecipientErrors []error

// Error counts the failures and quotes the first.
func (r RecipientErrors) Error() string {
	var first error
	failed := 0
	for _, err := range r {
		if err == nil {
			continue
		}
		if failed++; first == nil {
			first = err
		}
	}
	if first == nil {
		return "no recipient failed"
	}
	return fmt.Sprintf("%d of %d recipients failed, the first with: %v", failed, len(r), first)
}

// Classify turns what Send returned into the outcome for each of its
// recipients: nil for one that was accepted, and otherwise a Status in the 400s
// or 500s. Whatever is unclear counts as temporary, since a duplicate is better
// than a loss.
func Classify(err error, recipients int) []*Status {
	outcomes := make([]*Status, recipients)
	each, individual := errors.AsType[RecipientErrors](err)
	if individual && len(each) == recipients {
		for i, err := range each {
			outcomes[i] = statusOf(err)
		}
		return outcomes
	}
	status := statusOf(err)
	if individual {
		status = unclassified(fmt.Errorf("the transport gave %d outcomes for %d recipients: %w", len(each), recipients, err))
	}
	for i := range outcomes {
		outcomes[i] = status
	}
	return outcomes
}

func statusOf(err error) *Status {
	if err == nil {
		return nil
	}
	status, ok := errors.AsType[*Status](err)
	switch {
	case ok && status == nil:
		return unclassified(errors.New("the transport returned a nil *Status as an error"))
	case ok && status.Code >= 400 && status.Code <= 599:
		return status
	}
	return unclassified(err)
}

func unclassified(err error) *Status {
	return &Status{Code: 451, Enhanced: "4.3.0", Text: "Temporary failure", Err: err}
}
