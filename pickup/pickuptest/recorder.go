package pickuptest

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/mailroot/mailroot/envelope"
)

// A Recorder is an [envelope.Transport] that keeps the messages that it accepts,
// each with the recipients that it was accepted for. The zero Recorder accepts
// everything. It is safe for concurrent use.
type Recorder struct {
	// Timeout is how long Next waits. The default is 10 s; negative means no limit.
	Timeout time.Duration

	accepted feed[*Message]

	mu       sync.Mutex
	script   []error
	refusals map[envelope.Address]error
	attempts int
}

// FailNext has the coming calls of Send return these errors, one each. A nil lets
// its call through, and an [envelope.RecipientErrors] fails only some recipients.
func (r *Recorder) FailNext(errs ...error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.script = append(r.script, errs...)
}

// FailRecipient has one recipient fail with err from now on, or with nil, no longer.
// A 5xx *[envelope.Status] is permanent, and any other error is temporary.
func (r *Recorder) FailRecipient(address envelope.Address, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.refusals == nil {
		r.refusals = map[envelope.Address]error{}
	}
	r.refusals[address.Canonical()] = err
}

// Send implements [envelope.Transport].
func (r *Recorder) Send(_ context.Context, env *envelope.Envelope, msg *envelope.Message) error {
	answer := r.answer(env)
	var accepted []envelope.Recipient
	for i, status := range envelope.Classify(answer, len(env.Recipients)) {
		if status == nil {
			accepted = append(accepted, env.Recipients[i])
		}
	}
	if answer == nil || len(accepted) > 0 {
		m, err := decode(env.WithRecipients(accepted...), msg)
		if err != nil {
			return err
		}
		r.accepted.add(m)
	}
	return answer
}

func (r *Recorder) answer(env *envelope.Envelope) (err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.attempts++
	if len(r.script) > 0 {
		if err, r.script = r.script[0], r.script[1:]; err != nil {
			return err
		}
	}
	each := make(envelope.RecipientErrors, len(env.Recipients))
	for i, recipient := range env.Recipients {
		if each[i] = r.refusals[recipient.Address.Canonical()]; each[i] != nil {
			err = each
		}
	}
	return err
}

// Next waits for the first message that it has not yet returned, and fails the
// test if none comes. Call it from the test's own goroutine.
func (r *Recorder) Next(t testing.TB) *Message {
	t.Helper()
	return r.accepted.next(t, "message", r.Timeout)
}

// Messages returns all that were accepted so far, in order, without waiting.
func (r *Recorder) Messages() []*Message { return r.accepted.all() }

// Attempts returns how often Send was called, whatever it answered.
func (r *Recorder) Attempts() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.attempts
}
