package agent

import (
	"context"
	"fmt"
	"slices"

	"github.com/mailroot/mailroot/envelope"
)

// An Agent acts on mail as it passes through a [Pipeline].
type Agent interface {
	// Name identifies the agent in events, logs and the methods of Pipeline. It is
	// 1 to 64 bytes of printable text, and unique within a pipeline.
	Name() string
	// Hooks is called once, by NewPipeline.
	Hooks() Hooks
}

// New returns an agent with the given name and hooks.
func New(name string, hooks Hooks) Agent { return &simpleAgent{name, hooks} }

type simpleAgent struct {
	name  string
	hooks Hooks
}

func (a *simpleAgent) Name() string { return a.name }
func (a *simpleAgent) Hooks() Hooks { return a.hooks }

// Hooks holds an agent's function for each event. Any may be nil.
//
// A hook returns nil to let the mail go on, or a verdict made by [Reject],
// [Defer], [Discard], [Quarantine] or [Disconnect]. Any other error defers, and
// its text is never shown to a sender or an SMTP client.
//
// Hooks are called from several goroutines at once, but one at a time for each
// message and each connection. A hook should return soon after ctx ends, and may
// not use its arguments once it has returned.
type Hooks struct {
	// OnConnect is raised before the greeting.
	OnConnect func(ctx context.Context, s *Session) error
	// OnEhloCommand and OnHeloCommand find the client's name in s.Helo.
	OnEhloCommand func(ctx context.Context, s *Session) error
	OnHeloCommand func(ctx context.Context, s *Session) error
	// OnAuthCommand is raised before any credentials are read.
	OnAuthCommand func(ctx context.Context, s *Session, mechanism string) error
	// OnEndOfAuthentication is raised once the client has proved to be s.Account.
	OnEndOfAuthentication func(ctx context.Context, s *Session) error
	// OnMailCommand finds the sender in s.Envelope, and may change it.
	OnMailCommand func(ctx context.Context, s *Session) error
	// OnRcptToCommand may change the recipient, which is not yet in s.Envelope. Its
	// verdict is for that recipient alone.
	OnRcptToCommand func(ctx context.Context, s *Session, recipient *envelope.Recipient) error
	// OnDataCommand is raised before the client may send the message.
	OnDataCommand func(ctx context.Context, s *Session) error
	// OnEndOfHeaders sees an empty body, and a body that it sets is ignored.
	OnEndOfHeaders func(ctx context.Context, m *Mail) error
	// OnEndOfData sees the whole message while the client waits for its reply.
	OnEndOfData   func(ctx context.Context, m *Mail) error
	OnHelpCommand func(ctx context.Context, s *Session) error
	OnNoopCommand func(ctx context.Context, s *Session) error
	// OnReject is raised for every 4xx and 5xx reply, whoever decided on it. Of the
	// verdicts, only Disconnect has an effect.
	OnReject      func(ctx context.Context, s *Session, reply *envelope.Status) error
	OnRsetCommand func(ctx context.Context, s *Session) error
	// OnDisconnect is raised however the connection ended. Its error is only logged.
	OnDisconnect func(ctx context.Context, s *Session) error

	// OnSubmittedMessage is the first event of the categorizer. Every message meets
	// it, whichever way it came in.
	OnSubmittedMessage func(ctx context.Context, m *Mail) error
	// OnResolvedMessage is raised once aliases, groups and forwarding have given way
	// to mailboxes. It is the place for [Mail.SetRoutingOverride].
	OnResolvedMessage func(ctx context.Context, m *Mail) error
	// OnRoutedMessage is raised once each recipient has its Hop.
	OnRoutedMessage func(ctx context.Context, m *Mail) error
	// OnCategorizedMessage is the last event, before the message is split by hop.
	OnCategorizedMessage func(ctx context.Context, m *Mail) error

	// Pins fixes the agent's place on the given events. An agent with any pin has no
	// priority. On its other events it follows the agents that have one.
	Pins map[Hook]Pin
	// AntiSpam spares the agent's hooks, all but OnDisconnect, from a connection or
	// message for which BypassAntiSpam was called.
	AntiSpam bool
}

// A Pin is a fixed place on one event. Agents with a negative pin come before all
// that have a priority, and those with a positive pin after. Lower pins come first,
// so PinLast+1 follows PinLast, and equal pins keep the order of [Config.Agents].
type Pin int

// The usual pins.
const (
	PinFirst Pin = -1000
	PinLast  Pin = 1000
)

// A Hook names one of the nineteen events. As text it is the name of its field in
// [Hooks].
type Hook uint8

// The events, in their documented sequence.
const (
	OnConnect Hook = iota + 1
	OnEhloCommand
	OnHeloCommand
	OnAuthCommand
	OnEndOfAuthentication
	OnMailCommand
	OnRcptToCommand
	OnDataCommand
	OnEndOfHeaders
	OnEndOfData
	OnHelpCommand
	OnNoopCommand
	OnReject
	OnRsetCommand
	OnDisconnect
	OnSubmittedMessage
	OnResolvedMessage
	OnRoutedMessage
	OnCategorizedMessage

	endOfHooks
)

var hookNames = [endOfHooks]string{"",
	"OnConnect", "OnEhloCommand", "OnHeloCommand", "OnAuthCommand", "OnEndOfAuthentication",
	"OnMailCommand", "OnRcptToCommand", "OnDataCommand", "OnEndOfHeaders", "OnEndOfData",
	"OnHelpCommand", "OnNoopCommand", "OnReject", "OnRsetCommand", "OnDisconnect",
	"OnSubmittedMessage", "OnResolvedMessage", "OnRoutedMessage", "OnCategorizedMessage",
}

// String returns the event's name, or "" for the zero Hook.
func (h Hook) String() string {
	if h >= endOfHooks {
		return fmt.Sprintf("Hook(%d)", uint8(h))
	}
	return hookNames[h]
}

// MarshalText implements [encoding.TextMarshaler].
func (h Hook) MarshalText() ([]byte, error) { return []byte(h.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (h *Hook) UnmarshalText(text []byte) error {
	i := slices.Index(hookNames[:], string(text))
	if i < 0 {
		return fmt.Errorf("unknown event %.40q: use a name such as OnEndOfData or OnRoutedMessage", text)
	}
	*h = Hook(i)
	return nil
}

func (h Hook) inCategorizer() bool { return h >= OnSubmittedMessage }

// arguments holds whatever a hook of any shape is given.
type arguments struct {
	mail      *Mail
	session   *Session
	mechanism string
	recipient *envelope.Recipient
	reply     *envelope.Status
}

type hookFunc func(context.Context, arguments) error

// table returns the hooks by event, all in one shape.
func (h *Hooks) table() [endOfHooks]hookFunc {
	return [endOfHooks]hookFunc{
		OnConnect:             sessionHook(h.OnConnect),
		OnEhloCommand:         sessionHook(h.OnEhloCommand),
		OnHeloCommand:         sessionHook(h.OnHeloCommand),
		OnAuthCommand:         commandHook(h.OnAuthCommand, func(a arguments) string { return a.mechanism }),
		OnEndOfAuthentication: sessionHook(h.OnEndOfAuthentication),
		OnMailCommand:         sessionHook(h.OnMailCommand),
		OnRcptToCommand:       commandHook(h.OnRcptToCommand, func(a arguments) *envelope.Recipient { return a.recipient }),
		OnDataCommand:         sessionHook(h.OnDataCommand),
		OnEndOfHeaders:        mailHook(h.OnEndOfHeaders),
		OnEndOfData:           mailHook(h.OnEndOfData),
		OnHelpCommand:         sessionHook(h.OnHelpCommand),
		OnNoopCommand:         sessionHook(h.OnNoopCommand),
		OnReject:              commandHook(h.OnReject, func(a arguments) *envelope.Status { return new(*a.reply) }),
		OnRsetCommand:         sessionHook(h.OnRsetCommand),
		OnDisconnect:          sessionHook(h.OnDisconnect),
		OnSubmittedMessage:    mailHook(h.OnSubmittedMessage),
		OnResolvedMessage:     mailHook(h.OnResolvedMessage),
		OnRoutedMessage:       mailHook(h.OnRoutedMessage),
		OnCategorizedMessage:  mailHook(h.OnCategorizedMessage),
	}
}

func sessionHook(f func(context.Context, *Session) error) hookFunc {
	if f == nil {
		return nil
	}
	return func(ctx context.Context, a arguments) error { return f(ctx, a.session) }
}

func commandHook[T any](f func(context.Context, *Session, T) error, pick func(arguments) T) hookFunc {
	if f == nil {
		return nil
	}
	return func(ctx context.Context, a arguments) error { return f(ctx, a.session, pick(a)) }
}

func mailHook(f func(context.Context, *Mail) error) hookFunc {
	if f == nil {
		return nil
	}
	return func(ctx context.Context, a arguments) error { return f(ctx, a.mail) }
}
