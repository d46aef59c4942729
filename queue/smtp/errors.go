package smtp

import (
	"context"
	"errors"
	"fmt"

	"github.com/mailroot/mailroot/envelope"
)

// errStale says that a used connection failed before the end of data, so that the
// failure proves nothing until a fresh one repeats it.
var errStale = errors.New("the connection is stale")

// A serverFault is the cause of a failure that no message would escape.
type serverFault struct{ error }

func (f serverFault) Unwrap() error { return f.error }

func isServerFault(err error) bool {
	_, ok := errors.AsType[serverFault](err)
	return ok
}

func isPermanent(err error) bool {
	status, ok := errors.AsType[*envelope.Status](err)
	return ok && status.Permanent()
}

// fault returns a temporary status for a server that can take no mail.
func (s server) fault(code envelope.EnhancedCode, text string, cause error) *envelope.Status {
	return &envelope.Status{Code: 451, Enhanced: code, Text: text + " " + s.name, Err: serverFault{cause}}
}

// refusal returns the status for a reply that is not the one hoped for.
func (s server) refusal(r reply) *envelope.Status {
	status := &envelope.Status{Code: r.code, Enhanced: r.enhanced(), Text: r.text(), Remote: s.name}
	switch {
	case r.code == 421:
		status.Err = serverFault{errors.New("the server is ending the session")}
	case r.code == 530 && r.subject() != "1" && r.subject() != "2": // not about an address or a mailbox
		status.Code, status.Enhanced = 451, "4.7.0"
		status.Err = serverFault{errors.New("the server asks for a login or TLS with 530")}
	case r.code < 400:
		return s.breakdown(fmt.Errorf("unexpected reply %s", r))
	}
	return status
}

// breakdown returns the status for a session that could not go on.
func (s server) breakdown(cause error) *envelope.Status {
	return &envelope.Status{Code: 451, Enhanced: "4.4.2", Text: "The session broke down with " + s.name, Err: cause}
}

// unavailable returns a server's fault as that of the whole transport.
func unavailable(err error) error {
	status, ok := errors.AsType[*envelope.Status](err)
	if !ok {
		return fmt.Errorf("%w: %w", envelope.ErrUnavailable, err)
	}
	marked := *status
	marked.Err = fmt.Errorf("%w: %w", envelope.ErrUnavailable, status.Err)
	return &marked
}

// interrupted keeps a server from being blamed for what the caller cut short.
func interrupted(ctx context.Context, err error) error {
	if ctx.Err() == nil || isPermanent(err) {
		return err
	}
	return &envelope.Status{Code: 451, Enhanced: "4.4.2", Text: "The attempt was interrupted", Err: ctx.Err()}
}
