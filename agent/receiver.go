package agent

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/mailroot/mailroot/envelope"
)

// A Receiver raises the receive events for one SMTP connection. A server calls the
// method for each step of the conversation, after its own checks of syntax and
// sequence and before it replies. It is not safe for concurrent use.
//
// A method returns nil to go on. Any other error is an *[envelope.Status] whose Reply
// is the answer to give, and if it wraps [ErrDisconnect], the server then closes the
// connection. A hook's own error, panic or time-out is a 451 that does not show it.
type Receiver struct {
	// Client is what hooks are told. The server keeps TLS and RelayRule up to date,
	// and clears Helo and Account after STARTTLS.
	Client Client

	p        *Pipeline
	lineup   *lineup
	next     envelope.Transport
	states   states
	stuck    []*member
	bypassBy string
	notes    map[string]string
	transaction
}

// A transaction is the state of one message, from MAIL to the end of its data.
type transaction struct {
	envelope *envelope.Envelope // the server's own
	pending  []pendingVerdict
	inData   bool // the client may send the message, so the next reply is its last
	header   *envelope.Header
	job      *job // nil if agents have no part in the message
}

// NewReceiver returns the Receiver for a new connection, which gives accepted mail
// to next. That should be a queue with this pipeline, or the result of
// [Pipeline.Then], since a Receiver raises no categorizer event. The connection keeps
// the agents that are enabled now.
func (p *Pipeline) NewReceiver(client Client, next envelope.Transport) *Receiver {
	l := p.lineup.Load()
	return &Receiver{Client: client, p: p, lineup: l, next: next, states: make(states, l.agents)}
}

// Connect raises OnConnect. After an error, the server should give that reply as its
// greeting, and accept no mail.
func (r *Receiver) Connect(ctx context.Context) error {
	return r.raise(ctx, OnConnect, r.Client, arguments{})
}

// Ehlo raises OnEhloCommand. Unless it fails, it sets Client.Helo and ends any message.
func (r *Receiver) Ehlo(ctx context.Context, name string) error {
	return r.greet(ctx, OnEhloCommand, name)
}

// Helo is like [Receiver.Ehlo], for OnHeloCommand.
func (r *Receiver) Helo(ctx context.Context, name string) error {
	return r.greet(ctx, OnHeloCommand, name)
}

func (r *Receiver) greet(ctx context.Context, hook Hook, name string) error {
	client := r.Client
	client.Helo = name
	if err := r.raise(ctx, hook, client, arguments{}); err != nil {
		return err
	}
	r.Client, r.transaction = client, transaction{}
	return nil
}

// Auth raises OnAuthCommand.
func (r *Receiver) Auth(ctx context.Context, mechanism string) error {
	return r.raise(ctx, OnAuthCommand, r.Client, arguments{mechanism: mechanism})
}

// EndOfAuthentication raises its event for a client whose credentials were right.
// Unless it fails, it sets Client.Account. If it fails, so does the login.
func (r *Receiver) EndOfAuthentication(ctx context.Context, account string) error {
	client := r.Client
	client.Account = account
	if err := r.raise(ctx, OnEndOfAuthentication, client, arguments{}); err != nil {
		return err
	}
	r.Client = client
	return nil
}

// Mail starts a message and raises OnMailCommand. It fills in what env lacks of an
// ID and an Origin. Until the message ends the Receiver keeps env, and applies the
// hooks' changes to it, while the server appends each recipient that it accepts.
func (r *Receiver) Mail(ctx context.Context, env *envelope.Envelope) error {
	if r.Client.stamp(&env.Origin); env.ID == "" {
		env.ID = r.p.config.NewID()
	}
	r.transaction = transaction{envelope: env}
	err := r.raise(ctx, OnMailCommand, r.Client, arguments{})
	if err != nil {
		r.transaction = transaction{}
	}
	return err
}

func (c Client) stamp(o *envelope.Origin) {
	o.Channel, o.IP = envelope.ChannelSMTP, cmp.Or(o.IP, c.Remote.Addr().Unmap())
	o.Source, o.Helo = cmp.Or(o.Source, c.Source), cmp.Or(o.Helo, c.Helo)
	o.Account, o.RelayRule = cmp.Or(o.Account, c.Account), cmp.Or(o.RelayRule, c.RelayRule)
}

// Rcpt raises OnRcptToCommand, whose hooks may rewrite the recipient. An address in an
// accepted international domain gets the spelling of [Config.Domains]. The server
// should check for relaying before it, and for an unknown user after it
// ([Organization.IsUnknown]), and append the recipient to the envelope before the next call.
func (r *Receiver) Rcpt(ctx context.Context, recipient *envelope.Recipient) error {
	if r.envelope == nil {
		return badSequence("Rcpt needs Mail first")
	}
	// Verdicts on a recipient that the server did not add must not fall on this one.
	r.pending = slices.DeleteFunc(r.pending, func(v pendingVerdict) bool { return v.recipient >= len(r.envelope.Recipients) })
	recipient.Address = r.p.organization.respell(recipient.Address)
	return r.raise(ctx, OnRcptToCommand, r.Client, arguments{recipient: recipient})
}

// Data raises OnDataCommand.
func (r *Receiver) Data(ctx context.Context) error {
	if r.envelope == nil || len(r.envelope.Recipients) == 0 {
		return badSequence("Data needs Mail and a recipient first")
	}
	err := r.raise(ctx, OnDataCommand, r.Client, arguments{})
	r.inData = err == nil
	return err
}

// Help raises OnHelpCommand.
func (r *Receiver) Help(ctx context.Context) error {
	return r.raise(ctx, OnHelpCommand, r.Client, arguments{})
}

// Noop raises OnNoopCommand.
func (r *Receiver) Noop(ctx context.Context) error {
	return r.raise(ctx, OnNoopCommand, r.Client, arguments{})
}

// Rset raises OnRsetCommand, and ends any message whatever the hooks say.
func (r *Receiver) Rset(ctx context.Context) error {
	err := r.raise(ctx, OnRsetCommand, r.Client, arguments{})
	r.abort()
	return err
}

// Reject raises OnReject. The server calls it for each 4xx or 5xx reply, those that
// came from this Receiver included. The reply stands: an error only ever means that
// the connection is to be closed after it, and wraps [ErrDisconnect]. After
// [Receiver.Data] has succeeded, a refusal ends the message.
func (r *Receiver) Reject(ctx context.Context, reply *envelope.Status) error {
	if r.inData {
		defer r.abort()
	}
	return r.notify(ctx, OnReject, arguments{reply: reply})
}

// Disconnect raises OnDisconnect, even if ctx has ended. The server calls it once,
// last, on every connection for which it called Connect.
func (r *Receiver) Disconnect(ctx context.Context) {
	_ = r.notify(context.WithoutCancel(ctx), OnDisconnect, arguments{}) // it is closed already
	r.abort()
}

// abort ends a message that will not reach the end of its data.
func (r *Receiver) abort() {
	if r.job != nil {
		r.job.flush(false)
	}
	r.transaction = transaction{}
}

func badSequence(why string) error {
	return &envelope.Status{Code: 503, Enhanced: "5.5.1", Text: "Bad sequence of commands", Err: errors.New(why)}
}
