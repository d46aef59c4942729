package queue

import (
	"time"

	"github.com/mailroot/mailroot/envelope"
)

// A State says what an entry is waiting for.
type State string

// The states. From StateSuspended on, an entry waits for an operator, and only an
// unreachable one expires meanwhile.
const (
	StateSubmitted   State = "submitted"   // the pipeline, perhaps after an agent deferred it
	StateReady       State = "ready"       // its hop: it is due, or being delivered
	StateRetry       State = "retry"       // its next attempt
	StateSuspended   State = "suspended"   // Resume
	StateUnreachable State = "unreachable" // a route, and Resubmit or Release
	StateQuarantined State = "quarantined" // Release; an agent held it
	StatePoison      State = "poison"      // Release; it brought down an agent or the process twice
	StateBadmail     State = "badmail"     // Release; it could not be written to the badmail directory
	StateDamaged     State = "damaged"     // Remove; its stored form fails a checksum
)

// States returns every state, in the order above.
func States() []State {
	return []State{StateSubmitted, StateReady, StateRetry, StateSuspended, StateUnreachable,
		StateQuarantined, StatePoison, StateBadmail, StateDamaged}
}

// An Entry is a copy of what the queue knows of one message. The pipeline
// replaces a submitted entry with one for each fork and hop, all with the same
// Envelope.ID.
type Entry struct {
	ID    string
	State State
	// Hop is empty until the entry is routed.
	Hop string
	// Envelope has the recipients that still lack the message.
	Envelope  *envelope.Envelope
	MessageID string
	Subject   string
	Size      int64

	Queued time.Time
	// NextAttempt and Expires are zero if there is no such time.
	NextAttempt, Expires time.Time
	Attempts             int
	// Errors has the last failure of each recipient, or is empty.
	Errors []string
	// Reason says why the entry is held, or else is the first of Errors.
	Reason string
}

// stateAt tells StateRetry from StateReady, which are one lane of the store.
func (it *item) stateAt(now time.Time) State {
	if it.state() == StateReady && it.Due.After(now) {
		return StateRetry
	}
	return it.state()
}

func (it *item) why() string {
	if it.reason == "" && len(it.last) > 0 {
		return it.last[0].Error()
	}
	return it.reason
}

func (q *Queue) entry(it *item, now time.Time) Entry {
	e := Entry{
		ID: it.ID.String(), State: it.stateAt(now), Hop: it.Lane.Hop, Envelope: it.env,
		MessageID: it.messageID, Subject: it.subject, Size: it.size,
		Queued: it.Queued, Attempts: it.attempts, Reason: it.why(),
	}
	for _, status := range it.last {
		e.Errors = append(e.Errors, status.Error())
	}
	moving := it.state() == StateSubmitted || it.state() == StateReady
	if moving {
		e.NextAttempt = it.Due
	}
	if expiry := q.expiry(it); (moving || it.state() == StateUnreachable) && !expiry.Equal(never) && !it.undecodable {
		e.Expires = expiry
	}
	return e
}
