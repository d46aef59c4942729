package agent

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/envelope/dsn"
)

// A dispatch sends what came of a job, and answers for the recipients that the job
// was given.
type dispatch struct {
	job           *job
	next, reports envelope.Transport
	waiting       bool // an SMTP client waits, and can take only one reply for all
	refused       bool // every given recipient failed in the pipeline
	verdicts      []*envelope.Status
}

func (d *dispatch) run(ctx context.Context) error {
	j := d.job
	d.refused = j.refusal() != nil
	outcomes := j.outcomes(!d.waiting || !d.refused)
	if err := d.checkQuarantine(outcomes); err != nil {
		j.flush(false)
		return err
	}
	j.flush(true)

	copies, originals := separateCopies(outcomes, !j.receiving)
	for _, o := range copies {
		if err := d.send(aside(ctx), o); err != nil {
			return err
		}
	}
	// A refusal further on can reach the client only if it is the whole answer.
	ctx = context.WithValue(ctx, waitingKey{}, d.waiting && len(originals) == 1)
	for _, o := range originals {
		if err := d.send(ctx, o); err != nil {
			return err
		}
	}
	return summarize(d.verdicts)
}

// refusal returns a status if all that stands for the given recipients has failed.
func (j *job) refusal() (status *envelope.Status) {
	f := j.families[0]
	failed := make([]bool, len(f.envelope.Recipients))
	for _, m := range f.mails {
		failure := m.failure()
		for _, l := range m.lines {
			if len(l.given) > 0 && (failure == nil || l.unblamed) {
				return nil
			}
			for _, i := range l.given {
				failed[i], status = true, failure.status
			}
		}
	}
	if slices.Contains(failed, false) {
		return nil
	}
	return status
}

func (d *dispatch) checkQuarantine(outcomes []outcome) error {
	for _, o := range outcomes {
		if o.Fate == FateQuarantine && d.job.p.config.Quarantine == nil {
			return deferral(nil, fmt.Errorf("agent %q quarantined the message for %q, and there is nowhere to hold it: set Config.Quarantine",
				o.Envelope.Properties[PropertyQuarantineAgent], o.Envelope.Properties[PropertyQuarantineReason]))
		}
	}
	return nil
}

// separateCopies sets apart the outcomes that stand for no given recipient. With
// split, so are the added recipients of a message that is to be delivered.
func separateCopies(outcomes []outcome, split bool) (copies, originals []outcome) {
	isCopy := func(l line) bool { return len(l.given) == 0 }
	for _, o := range outcomes {
		switch {
		case !slices.ContainsFunc(o.lines, func(l line) bool { return !isCopy(l) }):
			copies = append(copies, o)
		case split && o.Fate == FateDeliver && slices.ContainsFunc(o.lines, isCopy):
			copies = append(copies, o.only(isCopy))
			originals = append(originals, o.only(func(l line) bool { return !isCopy(l) }))
		default:
			originals = append(originals, o)
		}
	}
	return copies, originals
}

func (o outcome) only(wanted func(line) bool) outcome {
	var r roster
	for i, l := range o.lines {
		if wanted(l) {
			r.add(o.Envelope.Recipients[i], l)
		}
	}
	o.Envelope, o.lines = o.Envelope.WithRecipients(r.recipients...), r.lines
	return o
}

// send deals with one outcome. An error is a temporary failure for everyone.
func (d *dispatch) send(ctx context.Context, o outcome) error {
	var mine []dsn.Outcome // failures that the caller will not report
	var affected []line
	for i, status := range d.attempt(ctx, o) {
		switch l := o.lines[i]; {
		case status == nil:
		case !status.Permanent() && len(l.given) == 0:
			return copyFailed(status)
		case !status.Permanent() && l.unblamed:
			d.blame(l, temporary(status))
		case !status.Permanent() || d.callerReports(o, l):
			d.blame(l, status)
		default:
			mine, affected = append(mine, dsn.Outcome{Recipient: o.Envelope.Recipients[i], Action: dsn.Failed, Status: status}), append(affected, l)
		}
	}
	if len(mine) == 0 {
		return nil
	}
	if status := d.report(ctx, o, mine); status != nil {
		for _, l := range affected {
			if len(l.given) == 0 {
				return copyFailed(status)
			}
			d.blame(l, temporary(status))
		}
	}
	return nil
}

// copyFailed hides the reply, which may well name the copy's recipient.
func copyFailed(status *envelope.Status) error {
	return temporary(fmt.Errorf("send a copy that an agent made: %w", status))
}

// attempt returns the status of each recipient of o.
func (d *dispatch) attempt(ctx context.Context, o outcome) []*envelope.Status {
	var err error = o.Status
	switch o.Fate {
	case FateDeliver:
		err = send(ctx, d.next, o.Envelope, o.Message)
	case FateQuarantine:
		return d.quarantine(ctx, o)
	}
	statuses := envelope.Classify(err, len(o.lines))
	if errors.Is(err, envelope.ErrUnavailable) && statuses[0] != nil && !errors.Is(statuses[0], envelope.ErrUnavailable) {
		// It was wrapped beside the status, and the caller still needs it to back off.
		status := *statuses[0]
		status.Err = errors.Join(status.Err, envelope.ErrUnavailable)
		return slices.Repeat([]*envelope.Status{&status}, len(statuses))
	}
	return statuses
}

// quarantine turns every failure into a temporary one, as a report would undo the hold.
func (d *dispatch) quarantine(ctx context.Context, o outcome) []*envelope.Status {
	statuses := envelope.Classify(send(aside(ctx), d.job.p.config.Quarantine, o.Envelope, o.Message), len(o.lines))
	for i, status := range statuses {
		if status != nil {
			statuses[i] = temporary(fmt.Errorf("quarantine the message: %w", status))
		}
	}
	return statuses
}

// aside returns the context for a Send whose outcome is not the caller's to hear of.
func aside(ctx context.Context) context.Context {
	return context.WithValue(envelope.WithDeliveryTrace(ctx, nil), waitingKey{}, false)
}

// callerReports reports whether a permanent failure is for the caller to deal with.
func (d *dispatch) callerReports(o outcome, l line) bool {
	switch {
	case len(l.given) == 0 || l.unblamed:
		return false
	case d.waiting:
		return d.refused || o.Fate != FateFail
	}
	// The caller would attach the message as it was before it was marked.
	return !d.job.marked.Load() || o.Envelope.Sender == ""
}

func (d *dispatch) blame(l line, status *envelope.Status) {
	for _, i := range l.given {
		if d.verdicts[i] == nil || d.verdicts[i].Permanent() && !status.Permanent() {
			d.verdicts[i] = status
		}
	}
}

// report tells o's own sender of the failures, if it wants to know. It returns the
// status of a report that has to be tried again.
func (d *dispatch) report(ctx context.Context, o outcome, failures []dsn.Outcome) *envelope.Status {
	p := d.job.p
	if env, msg, err := p.config.Reporter.Report(o.Envelope, o.Message, failures); err == nil {
		switch status := envelope.Classify(send(aside(ctx), d.reports, env, msg), 1)[0]; {
		case status == nil:
			d.job.note(envelope.EventReport, envelope.StageRouting, env, msg, func(e *envelope.Event) { e.Reference = o.Envelope.ID })
		case status.Permanent():
			p.config.Logger.Error("a failure report was refused", "id", o.Envelope.ID, "to", o.Envelope.Sender, "error", status)
		default:
			return status
		}
	}
	for _, failure := range failures {
		p.config.Logger.Warn("a recipient failed for good", "id", o.Envelope.ID, "recipient", failure.Recipient.Address, "error", failure.Status)
		if p.config.OnEvent != nil {
			e := p.newEvent(envelope.EventFail, envelope.StageRouting, o.Envelope.WithRecipients(failure.Recipient), o.Message)
			e.Reply = failure.Status.Reply()
			p.emit(e)
		}
	}
	d.job.flush(true)
	return nil
}

// summarize returns the error of a Send that had these outcomes.
func summarize(verdicts []*envelope.Status) error {
	if !slices.ContainsFunc(verdicts, func(s *envelope.Status) bool { return s != verdicts[0] }) {
		if verdicts[0] == nil {
			return nil
		}
		return verdicts[0]
	}
	each := make(envelope.RecipientErrors, len(verdicts))
	for i, status := range verdicts {
		if status != nil {
			each[i] = status
		}
	}
	return each
}
