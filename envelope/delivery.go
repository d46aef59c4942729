package envelope

import "context"

// A Delivery is what a transport can add about a success.
type Delivery struct {
	// Recipients are those it speaks of. Nil means all that were accepted.
	Recipients []Address
	// Remote names the server or directory that took the message.
	Remote string
	// Reply is what that server said.
	Reply string
	// Note says what had to be done to the message on the way, if anything.
	Note string
	// Final is set when the message reached a mailbox.
	Final bool
	// ForwardsDSN is set when the next hop took over the duty to report success
	// (RFC 3461, 5.2.1).
	ForwardsDSN bool
}

type deliveryKey struct{}

// WithDeliveryTrace returns a context for one call of Send, through which the
// transport can describe its successes. It replaces any trace that ctx had.
func WithDeliveryTrace(ctx context.Context, trace func(Delivery)) context.Context {
	return context.WithValue(ctx, deliveryKey{}, trace)
}

// TraceDelivery passes d to the trace in ctx, if there is one. A transport may
// call it any number of times, from any goroutine, before Send returns.
func TraceDelivery(ctx context.Context, d Delivery) {
	if trace, _ := ctx.Value(deliveryKey{}).(func(Delivery)); trace != nil {
		trace(d)
	}
}
