package agent

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/mailroot/mailroot/envelope"
)

var errStuck = errors.New("an earlier hook of this agent on this connection was abandoned")

// A pendingVerdict is a Discard or Quarantine that came before the message did.
type pendingVerdict struct {
	stand   *stand
	verdict *verdict
	// recipient is an index in the envelope, since the server may still change the address.
	recipient int
}

const everyRecipient = -1

// raise runs the hooks of a command's event, up to the first that refuses it.
func (r *Receiver) raise(ctx context.Context, hook Hook, client Client, args arguments) error {
	if stands := r.lineup.stands[hook]; len(stands) > 0 {
		return r.command(ctx, stands, client, args)
	}
	return nil
}

// notify runs every hook of an event that cannot be refused, whatever the others do.
func (r *Receiver) notify(ctx context.Context, hook Hook, args arguments) (closing error) {
	for _, s := range r.lineup.stands[hook] {
		if slices.Contains(r.stuck, s.agent) {
			continue
		}
		if err := r.command(ctx, []*stand{s}, r.Client, args); errors.Is(err, ErrDisconnect) {
			closing = err
		}
	}
	return closing
}

// command gives the hooks copies of everything, so that one that is abandoned shares
// nothing with the server, and takes their changes over if the command is accepted.
func (r *Receiver) command(ctx context.Context, stands []*stand, client Client, args arguments) error {
	s := r.newSession(&job{p: r.p, lineup: r.lineup, receiving: true}, client)
	if r.envelope != nil {
		s.Envelope = r.envelope.Clone()
	}
	given := args.recipient
	if given != nil {
		s.recipient = new(*given)
		s.recipient.Params = slices.Clone(given.Params)
	}
	if args.reply != nil {
		args.reply = new(*args.reply)
	}
	args.session, args.recipient = s, s.recipient

	var pending []pendingVerdict
	err := r.supervise(ctx, s, given, func() (err error) {
		pending, err = s.command(ctx, stands, args)
		return err
	})
	if err != nil {
		return err
	}
	s.job.flush(true)
	if !stands[0].hook.inTransaction() {
		return nil
	}
	s.Envelope.Recipients = r.envelope.Recipients
	*r.envelope = *s.Envelope
	for _, v := range pending {
		if given != nil {
			v.recipient = len(r.envelope.Recipients)
		}
		r.pending = append(r.pending, v)
	}
	if given != nil {
		*given = *s.recipient
	}
	return nil
}

func (h Hook) inTransaction() bool { return h >= OnMailCommand && h <= OnDataCommand }

func (r *Receiver) newSession(j *job, client Client) *Session {
	if client.TLS != nil {
		client.TLS = new(*client.TLS)
	}
	return &Session{Client: client, job: j, states: r.states, stuck: r.stuck, bypassBy: r.bypassBy, notes: r.notes}
}

// supervise runs work, and turns its error into the reply. After an error the job
// may still be in use, and must be left alone.
func (r *Receiver) supervise(ctx context.Context, s *Session, recipient *envelope.Recipient, work func() error) error {
	j := s.job
	abandoned, err := j.supervise(ctx, work)
	if abandoned {
		r.stuck = append(slices.Clip(r.stuck), j.supervisor.stand.agent)
	} else if r.bypassBy, r.notes = s.bypassBy, s.notes; err != nil {
		j.flush(false)
	}
	d, deferred := errors.AsType[*Deferral](err)
	if !deferred {
		return err
	}
	about := Session{Client: r.Client, Envelope: r.envelope, recipient: recipient}
	r.p.emitDeferral(d, about.subject(), nil)
	if _, decided := errors.AsType[*verdict](d); !decided {
		r.p.config.Logger.Warn("a receive hook failed", "agent", d.Agent, "hook", d.Hook.String(), "client", r.Client.Remote, "error", d.Status.Err)
	}
	status := *d.Status
	status.Err = fmt.Errorf("agent %q on %s: %w", d.Agent, d.Hook, status.Err)
	return &status
}

// meets reports whether the agent at stand is to be called on this connection.
func (s *Session) meets(stand *stand) bool {
	return !stand.agent.antiSpam || stand.hook == OnDisconnect || s.bypassBy == ""
}

// command runs on the worker. Its error is a Deferral, or the Status of a refusal.
func (s *Session) command(ctx context.Context, stands []*stand, args arguments) (pending []pendingVerdict, err error) {
	j := s.job
	for _, j.stand = range stands {
		if !s.meets(j.stand) {
			continue
		}
		if slices.Contains(s.stuck, j.stand.agent) {
			return nil, deferral(j.stand, errStuck)
		}
		err := j.supervisor.call(ctx, j.stand, func(ctx context.Context) error { return s.call(ctx, args) })
		if err == nil {
			continue
		}
		v, decided := errors.AsType[*verdict](err)
		if !decided || v.defers() {
			return nil, deferral(j.stand, err)
		}
		accepts := v.action == actionDiscard || v.action == actionQuarantine
		if accepts && !j.stand.hook.inTransaction() {
			return nil, deferral(j.stand, fmt.Errorf("there is no message to %s on this event", v.action))
		}
		j.noteDecision(s.subject(), nil, v.action, err.Error(), v.status)
		if !accepts {
			return nil, v.reply()
		}
		pending = append(pending, pendingVerdict{stand: j.stand, verdict: v, recipient: everyRecipient})
	}
	return pending, nil
}

// reply returns the error that a Receiver gives for a verdict that refuses.
func (v *verdict) reply() *envelope.Status {
	status := *v.status
	if v.action == actionDisconnect {
		status.Err = ErrDisconnect
	}
	return &status
}

// call runs the current hook, and checks the addresses that it changed.
func (s *Session) call(ctx context.Context, args arguments) error {
	stand := s.job.stand
	if !stand.hook.inTransaction() {
		return stand.run(ctx, args)
	}
	var recipient envelope.Address
	if s.recipient != nil {
		recipient = s.recipient.Address
	}
	sender := s.Envelope.Sender
	result := stand.run(ctx, args)
	if s.Envelope == nil {
		return errors.New("the hook left no envelope")
	}
	if s.Envelope.Sender != sender {
		if err := checkSender(s.Envelope.Sender); err != nil {
			return err
		}
	}
	if s.recipient != nil && s.recipient.Address != recipient {
		if err := checkAddresses(s.recipient.Address); err != nil {
			return err
		}
		keepOriginal(s.recipient, recipient)
	}
	return result
}
