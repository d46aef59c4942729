package queue

import (
	"errors"
	"math/rand/v2"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/envelope/dsn"
	"github.com/mailroot/mailroot/internal/charset"
)

// An outcome is why one recipient does not have the message.
type outcome struct {
	recipient envelope.Recipient
	status    *envelope.Status
}

// sameOutcome gives every recipient of env the one status.
func sameOutcome(env *envelope.Envelope, status *envelope.Status) []outcome {
	outcomes := make([]outcome, len(env.Recipients))
	for i, r := range env.Recipients {
		outcomes[i] = outcome{r, status}
	}
	return outcomes
}

// never stands for the time of something that will not happen.
var never = time.Date(9000, 1, 1, 0, 0, 0, 0, time.UTC)

func (q *Queue) expiry(it *item) time.Time {
	if q.cfg.Expiry < 0 || it.env.NeverExpire {
		return never
	}
	return it.started.Add(q.cfg.Expiry)
}

func (q *Queue) delayReportTime(it *item) time.Time {
	if q.cfg.DelayReportAfter < 0 || it.delayReported {
		return never
	}
	return it.started.Add(q.cfg.DelayReportAfter)
}

// deadline is when the sender is next owed word of an item that still waits.
func (q *Queue) deadline(it *item) time.Time { return earlier(q.expiry(it), q.delayReportTime(it)) }

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}

// retryWait returns the rung of the ladder for the attempts made so far.
func (q *Queue) retryWait(attempts int) time.Duration {
	wait := q.cfg.Retry[min(max(attempts, 1), len(q.cfg.Retry))-1]
	return wait - wait/10 + rand.N(wait/5+1)
}

// settle decides what becomes of the recipients that do not have the message.
// Each is failed or kept until retry, and the item is removed if none is kept.
// A zero retry means that the attempt was cut off by a shutdown, which is no
// ground for a report of delay or expiry.
func (p *plan) settle(it openItem, outcomes []outcome, retry time.Time) {
	cutOff := retry.IsZero()
	expired := !cutOff && !p.now.Before(p.q.expiry(it.item))
	var failed, kept []outcome
	for _, o := range outcomes {
		switch {
		case o.status.Permanent():
			failed = append(failed, o)
		case expired:
			failed = append(failed, outcome{o.recipient, expiredStatus(o.status)})
		default:
			kept = append(kept, o)
		}
	}
	if err := p.fail(it.item, it.msg, failed); err != nil {
		// What was delivered must be recorded all the same. The failures will come again.
		p.q.cfg.Logger.Error("cannot make a report", "queue_id", it.ID.String(), "error", err)
		it.keep(outcomes)
		it.Due = p.now.Add(p.q.retryWait(it.attempts))
		p.update(it.item)
		return
	}
	if len(kept) == 0 {
		p.remove(it.item)
		return
	}
	p.noteOutcomes(envelope.EventDefer, it.item, kept)
	it.keep(kept)
	if it.Due = p.now; !cutOff {
		p.reportDelay(it, kept)
		it.Due = earlier(retry, p.q.deadline(it.item))
	}
	p.update(it.item)
}

// keep leaves the item with only these recipients, and what each last met.
func (it *item) keep(outcomes []outcome) {
	it.env = it.env.WithRecipients()
	it.last = nil
	for _, o := range outcomes {
		it.env.Recipients, it.last = append(it.env.Recipients, o.recipient), append(it.last, bounded(o.status))
	}
}

// bounded keeps a talkative peer from swelling the store.
func bounded(status *envelope.Status) *envelope.Status {
	const maxText = 2000
	if len(status.Error()) <= maxText {
		return status
	}
	short := *status
	short.Text = charset.Truncate(status.Text, maxText)
	if status.Err != nil {
		short.Err = errors.New(charset.Truncate(status.Err.Error(), maxText))
	}
	return &short
}

func expiredStatus(last *envelope.Status) *envelope.Status {
	return &envelope.Status{Code: 550, Enhanced: "4.4.7", Text: "Message expired. The last error was: " + last.Reply(), Err: last.Err}
}

// reportDelay is best effort: a delay report that cannot be made is not owed.
func (p *plan) reportDelay(it openItem, waiting []outcome) {
	if p.now.Before(p.q.delayReportTime(it.item)) {
		return
	}
	it.delayReported = true
	_ = p.report(it.item, it.msg, dsn.Delayed, waiting)
}

// fail gives up on recipients, with a report or else as badmail.
func (p *plan) fail(it *item, msg *envelope.Message, failed []outcome) error {
	if len(failed) == 0 {
		return nil
	}
	if p.noRoom != nil {
		return p.noRoom
	}
	return p.attempt(func() error {
		p.noteOutcomes(envelope.EventFail, it, failed)
		// Our own reports say NOTIFY=NEVER, which must not make them vanish.
		if it.env.Sender == "" {
			p.badmail(it, msg, failed)
			return nil
		}
		err := p.report(it, msg, dsn.Failed, failed)
		if errors.Is(err, dsn.ErrNoSender) {
			p.badmail(it, msg, failed)
			return nil
		}
		return err
	})
}

// withholdsBody reports whether an agent has stopped the body, or might yet stop or
// encrypt it. Such a body does not leave inside a report.
func (q *Queue) withholdsBody(it *item) bool {
	if it.state() == StateQuarantined || it.state() == StatePoison {
		return true
	}
	return !it.screened && q.cfg.Pipeline != nil && (q.hasAgents() || len(it.env.Properties) > 0)
}

// report plans a report, if the sender wants one.
func (p *plan) report(it *item, msg *envelope.Message, action dsn.Action, outcomes []outcome) error {
	if p.noRoom != nil {
		return p.noRoom
	}
	lines := make([]dsn.Outcome, len(outcomes))
	for i, o := range outcomes {
		lines[i] = dsn.Outcome{Recipient: o.recipient, Action: action, Status: o.status}
		if expiry := p.q.expiry(it); !expiry.Equal(never) {
			lines[i].RetryUntil = expiry
		}
	}
	env := it.env
	if p.q.withholdsBody(it) {
		env = env.WithRecipients()
		env.Return = envelope.ReturnHeaders
	}
	reportEnv, report, err := p.q.cfg.Reporter.Report(env, msg, lines)
	if errors.Is(err, dsn.ErrNotWanted) {
		return nil
	}
	if err != nil {
		return err
	}
	added := newItem(laneOf(StateSubmitted, ""), reportEnv, report, p.now)
	p.note(envelope.EventReport, added, func(e *envelope.Event) { e.Reference, e.Reason = it.env.ID, string(action) })
	p.add(added, report)
	return nil
}
