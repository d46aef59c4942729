package agent

import (
	"errors"
	"fmt"
	"time"

	"github.com/mailroot/mailroot/envelope"
)

// The actions that events name for the verdicts.
const (
	actionReject     = "reject"
	actionDefer      = "defer"
	actionDiscard    = "discard"
	actionQuarantine = "quarantine"
	actionDisconnect = "disconnect"
	actionRelease    = "release" // a verdict that was overruled by Release
	actionError      = "error"
)

// ErrDisconnect is wrapped by an error from a [Receiver] when the server is to
// close the connection after its reply.
var ErrDisconnect = errors.New("an agent ended the connection")

// ErrCrashed is wrapped by a [Deferral] when a hook panicked, or ignored its
// deadline and had to be abandoned. The message itself may be the cause.
var ErrCrashed = errors.New("the hook crashed")

type verdict struct {
	action string
	status *envelope.Status // what the sender may see
	reason string
	wait   time.Duration
}

func (v *verdict) Error() string { return v.reason }

func (v *verdict) Is(target error) bool {
	return target == ErrDisconnect && v.action == actionDisconnect
}

// Reject returns the verdict that refuses a command or a message with the given
// SMTP reply, such as Reject(550, "5.7.1", "No executables"). A code in the 400s
// defers with that reply; one outside the 400s and 500s is taken as 550.
//
// The sender sees the text. To give the operator more, wrap the verdict, as with
// any other: fmt.Errorf("rule %q: %w", name, verdict). Events quote the whole error.
//
// Once anonymous SMTP mail has been accepted, its sender may be forged, so Reject
// quarantines it unless [Config.ReportAnonymous] is set.
func Reject(code int, enhanced envelope.EnhancedCode, text string) error {
	return refusal(actionReject, code, enhanced, text)
}

// Disconnect returns the verdict that rejects as [Reject] does, and then closes the
// connection if there is one.
func Disconnect(code int, enhanced envelope.EnhancedCode, text string) error {
	return refusal(actionDisconnect, code, enhanced, text)
}

func refusal(action string, code int, enhanced envelope.EnhancedCode, text string) *verdict {
	if code < 400 || code > 599 {
		code = 550
	}
	if class := fmt.Sprint(code / 100); !enhanced.Valid() || string(enhanced[:1]) != class {
		enhanced = envelope.EnhancedCode(class + ".7.1")
	}
	status := &envelope.Status{Code: code, Enhanced: enhanced, Text: text}
	return &verdict{action: action, status: status, reason: status.Reply()}
}

// Defer returns the verdict that puts the whole message back as it came, forks and
// all, to be tried again after wait. Zero leaves the time to the caller, and only a
// queue honours any other. An SMTP client gets a 451. The reason is for the operator.
func Defer(wait time.Duration, reason string) error {
	status := &envelope.Status{Code: 451, Enhanced: "4.7.1", Text: "Try again later"}
	return &verdict{action: actionDefer, status: status, reason: reason, wait: max(wait, 0)}
}

// Discard returns the verdict that accepts a message and drops it, with no report.
// The reason is for the operator.
func Discard(reason string) error { return &verdict{action: actionDiscard, reason: reason} }

// Quarantine returns the verdict that accepts a message and holds it for a person
// to look at, or defers it if there is nowhere to hold it.
//
// [Release] knows the verdict by its agent and reason, so the reason should be the
// same each time the agent sees the message. Wrap the verdict to add what varies.
func Quarantine(reason string) error {
	return &verdict{action: actionQuarantine, status: heldStatus(), reason: reason}
}

func heldStatus() *envelope.Status {
	return &envelope.Status{Code: 550, Enhanced: "5.7.1", Text: "Held in quarantine"}
}

// IsVerdict reports whether err is or wraps a verdict, rather than a failure. It is for
// agents that call their host's code.
func IsVerdict(err error) bool {
	_, ok := errors.AsType[*verdict](err)
	return ok
}

// defers reports whether the verdict leaves the message with whoever has it.
func (v *verdict) defers() bool { return v.status != nil && !v.status.Permanent() }

// A Deferral is the error for a message that the pipeline could not finish with.
// Nothing has happened to it, and it should be tried again as it was. An agent
// might yet have encrypted it, so a report on its expiry should leave out the body.
type Deferral struct {
	// Agent and Hook say who deferred it. They are zero if no agent did, as when the
	// directory is down.
	Agent string
	Hook  Hook
	// Wait is how long the agent asked to wait. Zero leaves it to the caller.
	Wait time.Duration
	// Status is temporary. Its Err is the cause.
	Status *envelope.Status
}

// Error names the agent and the cause.
func (d *Deferral) Error() string {
	if d.Agent == "" {
		return fmt.Sprintf("deferred: %v", d.Status)
	}
	return fmt.Sprintf("deferred by agent %q on %s: %v", d.Agent, d.Hook, d.Status)
}

// Unwrap returns the Status.
func (d *Deferral) Unwrap() error {
	if d.Status == nil {
		return nil
	}
	return d.Status
}

// temporary returns a status that says nothing of its cause to the sender.
func temporary(cause error) *envelope.Status {
	if _, ok := errors.AsType[envelope.RecipientErrors](cause); ok {
		// They are about some other envelope, and Classify would apply them to this one.
		cause = errors.New(cause.Error())
	}
	return &envelope.Status{Code: 451, Enhanced: "4.3.0", Text: "Temporary failure, try again later", Err: cause}
}

// deferral returns the Deferral for what the hook at s returned. Without a hook to
// blame, s is nil.
func deferral(s *stand, cause error) *Deferral {
	d := &Deferral{Status: temporary(cause)}
	if s != nil {
		d.Agent, d.Hook = s.agent.name, s.hook
	}
	if v, ok := errors.AsType[*verdict](cause); ok && v.defers() {
		d.Status.Code, d.Status.Enhanced, d.Status.Text, d.Wait = v.status.Code, v.status.Enhanced, v.status.Text, v.wait
	}
	return d
}
