package agent

import (
	"context"
	"fmt"
	"slices"

	"github.com/mailroot/mailroot/envelope"
)

// EndOfHeaders raises OnEndOfHeaders. The server has stamped Received and removed the
// fields that it does not trust. After an error the message is over: the server reads
// the rest of the data, gives that reply, and does not call EndOfData.
func (r *Receiver) EndOfHeaders(ctx context.Context, header envelope.Header) error {
	if r.envelope == nil || len(r.envelope.Recipients) == 0 || r.header != nil {
		return badSequence("EndOfHeaders needs Mail and a recipient first, and comes once")
	}
	if r.p.loops(&header) { // the categorizer would report it to a sender who may be forged
		r.abort()
		return hopCountExceeded()
	}
	r.header, r.inData = &header, true
	if len(r.lineup.stands[OnEndOfHeaders])+len(r.lineup.stands[OnEndOfData])+len(r.pending) == 0 && r.bypassBy == "" {
		return nil
	}
	r.job = &job{p: r.p, lineup: r.lineup, receiving: true}
	first := r.job.admit(r.envelope, &envelope.Message{Header: header}, 0)
	first.family.trace = r.p.tracer.start(first.family, "SmtpReceive")
	r.applyPending(first)
	err := r.raiseOnMail(ctx, OnEndOfHeaders)
	if err == nil && r.job.refusal() != nil && !slices.ContainsFunc(first.family.mails, needsBody) {
		err = r.finish(ctx)
	}
	if err != nil {
		r.transaction = transaction{}
	}
	return err
}

// needsBody reports whether m may still go somewhere, as an agent's copy of refused mail does.
func needsBody(m *Mail) bool { return !m.ended() }

// applyPending carries out the verdicts that were given on MAIL, RCPT and DATA.
func (r *Receiver) applyPending(first *Mail) {
	for _, pending := range r.pending {
		r.job.stand = pending.stand
		for _, m := range slices.Clone(first.family.mails) {
			if m.ended() {
				continue
			}
			if pending.recipient != everyRecipient {
				m = m.split(func(i int) bool { return slices.Contains(m.lines[i].given, pending.recipient) })
			}
			if m != nil {
				m.obey(pending.verdict)
			}
		}
	}
}

// EndOfData raises OnEndOfData, and gives what the agents left to the Receiver's
// transport and to [Config.Quarantine]. It returns nil only when every recipient is
// seen to, and a 451 if the transport took only some. It ends the message. The server
// may then close the file that body lies in, but may not reuse its memory, which an
// abandoned hook could still be reading.
//
// One reply cannot refuse some recipients and accept others. So if agents rejected
// only some, the message is accepted, and those are treated as rejected after the 250.
func (r *Receiver) EndOfData(ctx context.Context, body envelope.Body) error {
	if r.header == nil {
		return badSequence("EndOfData needs EndOfHeaders first")
	}
	defer func() { r.transaction = transaction{} }()
	if r.job == nil {
		ctx = context.WithValue(ctx, waitingKey{}, true)
		return oneReply(send(ctx, r.next, r.envelope, &envelope.Message{Header: *r.header, Body: body}), len(r.envelope.Recipients))
	}
	f := r.job.families[0]
	f.message.Body = body
	f.trace.original(f)
	for _, m := range f.mails {
		m.Message.Body = body
	}
	if err := r.raiseOnMail(ctx, OnEndOfData); err != nil {
		return err
	}
	return r.finish(ctx)
}

func (r *Receiver) raiseOnMail(ctx context.Context, hook Hook) error {
	stands := r.lineup.stands[hook]
	if len(stands) == 0 {
		return nil
	}
	s, f := r.newSession(r.job, r.Client), r.job.families[0]
	err := r.supervise(ctx, s, nil, func() error { return s.meetMail(ctx, f, stands) })
	if err != nil || s.closing == nil {
		return err
	}
	r.job.flush(false)
	return s.closing.reply()
}

// meetMail runs on the worker.
func (s *Session) meetMail(ctx context.Context, f *family, stands []*stand) error {
	for _, stand := range stands {
		if s.closing != nil || !s.meets(stand) {
			continue
		}
		if slices.Contains(s.stuck, stand.agent) {
			return deferral(stand, errStuck)
		}
		if err := f.turn(ctx, stand, func(m *Mail) { m.Session, s.Envelope = s, m.Envelope }); err != nil {
			return err
		}
		f.endIfRefused()
	}
	return nil
}

// endIfRefused ends the rejected forks once one reply can refuse them all.
func (f *family) endIfRefused() {
	if !slices.ContainsFunc(f.mails, func(m *Mail) bool { return len(m.holds) > 0 }) || f.job.refusal() == nil {
		return
	}
	for _, m := range f.mails {
		if failure := m.failure(); failure != nil {
			m.end(*failure)
		}
	}
}

// finish sends what came of the message, and returns the reply.
func (r *Receiver) finish(ctx context.Context) error {
	for _, m := range r.job.families[0].mails {
		if r.bypassBy != "" {
			m.Envelope.SetProperty(propertyBypass, r.bypassBy)
		}
		m.holdNext()
	}
	recipients := len(r.job.families[0].envelope.Recipients)
	d := dispatch{job: r.job, next: r.next, reports: r.next, waiting: true, verdicts: make([]*envelope.Status, recipients)}
	return oneReply(d.run(ctx), recipients)
}

// oneReply turns the error of a Send into the single reply that SMTP allows.
func oneReply(err error, recipients int) error {
	if err == nil {
		return nil
	}
	statuses := envelope.Classify(err, recipients)
	first := statuses[0]
	differs := func(s *envelope.Status) bool {
		return (s == nil) != (first == nil) || s != nil && s.Permanent() != first.Permanent()
	}
	switch {
	case slices.ContainsFunc(statuses, differs):
		return temporary(fmt.Errorf("the recipients had different outcomes: %w", err))
	case first == nil:
		return nil
	}
	return first
}
