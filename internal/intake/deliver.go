package intake

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/envelope/dsn"
	"github.com/mailroot/mailroot/internal/receipt"
)

// deliver settles what it can of the file's debts: the message to each recipient
// who is not done with, and a report on those that failed. A refusal fails them all.
func (a *attempt) deliver(ctx context.Context, refusal *envelope.Status) error {
	if len(a.env.Recipients)+len(a.env.InvalidRecipients) == 0 {
		if refusal != nil {
			return a.badmail(refusal, refusal.Error())
		}
		return a.badmail(nil, "the file has no recipient")
	}
	a.resume()
	var deferred []envelope.Address
	var cause error
	if pending := a.progress.pending(a.env); refusal != nil {
		a.fail(pending.Addresses(), refusal)
	} else if len(pending.Recipients) > 0 {
		deferred, cause = a.sendMessage(ctx, pending)
	}
	if len(a.progress.Owed) > 0 && !a.outage {
		if a.accepted {
			a.saveProgress() // or a crash during the report would repeat the message
		}
		if err := a.report(ctx); err != nil {
			deferred = append(deferred, a.env.Sender)
			if cause == nil || a.outage {
				cause = err
			}
		}
	}
	switch {
	case cause != nil:
		return a.postpone(cause, deferred)
	case a.progress.Badmail != "":
		return a.badmail(nil, a.progress.Badmail)
	}
	return a.remove()
}

// resume makes this attempt's message the same as the first one's.
func (a *attempt) resume() {
	invalid := a.env.InvalidRecipients
	a.env.InvalidRecipients = nil
	if a.progress != nil {
		a.progress.restore(a.env, a.msg)
		return
	}
	a.progress, a.unsaved = newProgress(a.env, a.msg), true
	if len(invalid) == 0 {
		return
	}
	addresses := make([]envelope.Address, len(invalid))
	for i, text := range invalid {
		addresses[i] = envelope.Address(text)
	}
	a.fail(addresses, &envelope.Status{Code: 553, Enhanced: "5.1.3", Text: "The recipient's address is not valid"})
}

// sendMessage returns the recipients that failed for now, and why the first did.
func (a *attempt) sendMessage(ctx context.Context, env *envelope.Envelope) (deferred []envelope.Address, cause error) {
	var failed []envelope.Address // a run of them with one status
	outcomes := a.send(ctx, a.identity, env, a.msg)
	for i, status := range outcomes {
		address := env.Recipients[i].Address
		switch {
		case status == nil:
			a.progress.Done, a.unsaved, a.accepted = append(a.progress.Done, address), true, true
		case !status.Permanent():
			if deferred = append(deferred, address); cause == nil {
				cause = status
			}
		default:
			if failed = append(failed, address); i+1 == len(outcomes) || outcomes[i+1] != status {
				a.fail(failed, status)
				failed = nil
			}
		}
	}
	return deferred, cause
}

// send calls the transport with a new ticket for the given identity.
func (a *attempt) send(ctx context.Context, identity []byte, env *envelope.Envelope, msg *envelope.Message) []*envelope.Status {
	ticket, recipients := &receipt.Ticket{File: identity, Repeat: a.repeat}, len(env.Recipients)
	a.sent = true
	err := func() (err error) {
		defer a.guard("the transport", &err)
		return a.Transport.Send(receipt.With(ctx, ticket), env, msg)
	}()
	outcomes := envelope.Classify(err, recipients)
	a.history.keep(ticket, slices.Contains(outcomes, nil))
	a.outage = !slices.ContainsFunc(outcomes, func(status *envelope.Status) bool {
		return status == nil || status.Permanent() || !errors.Is(err, envelope.ErrUnavailable) && !errors.Is(status, envelope.ErrUnavailable)
	})
	return outcomes
}

// fail gives up on some recipients, which the sender is then owed a report on.
func (a *attempt) fail(addresses []envelope.Address, status *envelope.Status) {
	if len(addresses) == 0 {
		return
	}
	for _, address := range addresses {
		a.progress.Done = append(a.progress.Done, address)
		a.progress.Owed = append(a.progress.Owed, newFailure(address, status))
	}
	a.unsaved = true
	a.Logger.Warn("failed", "file", a.name, "recipient", addresses[0], "recipients", len(addresses), "reason", status.Error())
	a.emit(envelope.EventFail, func(e *envelope.Event) {
		e.Recipients, e.Reply, e.Reason, e.Remote = addresses, status.Reply(), status.Error(), status.Remote
	})
}

// report tells the sender of the failures that are owed. It returns an error only
// if that is worth trying again.
func (a *attempt) report(ctx context.Context) error {
	p := a.progress
	env, msg, err := a.makeReport()
	switch {
	case errors.Is(err, dsn.ErrNotWanted):
	case errors.Is(err, dsn.ErrNoSender):
		p.Badmail = fmt.Sprintf("%s, and there is %v", p.Owed[0], err)
	case err != nil:
		return err
	default:
		a.emitOn(envelope.EventReport, env, msg, func(e *envelope.Event) { e.Reference = a.env.ID })
		// One file can give several reports with the same addresses, each with its own receipt.
		identity := append(append(slices.Clip(a.identity), 0), p.Owed[len(p.Owed)-1].Address...)
		if status := a.send(ctx, identity, env, msg)[0]; status != nil && !status.Permanent() {
			return fmt.Errorf("send the report: %w", status)
		} else if status != nil {
			p.Badmail = fmt.Sprintf("%s, and the report was refused with %v", p.Owed[0], status)
		}
	}
	p.Owed, a.unsaved = nil, true
	return nil
}

func (a *attempt) makeReport() (_ *envelope.Envelope, _ *envelope.Message, err error) {
	defer a.guard("the reporter", &err)
	recipients := make(map[envelope.Address]envelope.Recipient, len(a.env.Recipients))
	for _, r := range a.env.Recipients {
		recipients[r.Address] = r
	}
	outcomes := make([]dsn.Outcome, len(a.progress.Owed))
	for i, f := range a.progress.Owed {
		outcomes[i] = dsn.Outcome{Recipient: recipients[f.Address], Action: dsn.Failed, Status: f.status()}
		outcomes[i].Recipient.Address = f.Address // an invalid one is not in the envelope
	}
	return a.Reporter.Report(a.env, a.msg, outcomes)
}
