package smtpd

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"runtime/debug"
	"time"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
)

// Deadlines for calls to the host. Each ends before the client's own (RFC 5321, 4.5.3.2).
const (
	lookupTimeout = 2 * time.Minute
	sendTimeout   = 9 * time.Minute
)

var errQuit = errors.New("the client quit")

// A session is one connection's conversation.
//
// A command's method queues its own reply if it succeeds. Otherwise it returns a Status
// to reply with, or an error that ends the connection.
type session struct {
	*port
	wire     wire
	receiver *agent.Receiver
	trail    *trail // nil if the protocol log is off

	extended       bool               // the client said EHLO
	envelope       *envelope.Envelope // nil between messages
	firstRecipient envelope.Address   // as the client gave it

	progress     time.Time // of the connection or the last accepted message
	errors       int
	loginsFailed int
}

func (p *port) handle(conn net.Conn) {
	s := &session{port: p, progress: time.Now(), wire: wire{conn: conn, socket: conn, timeout: p.timeout}}
	if secure, ok := conn.(*tls.Conn); ok { // from the host's own TLS listener
		s.wire.socket = secure.NetConn()
	} else if p.implicitTLS {
		s.wire.conn = serverTLS(conn, p.TLSConfig)
	}
	var ending error
	defer func() {
		if cause := recover(); cause != nil {
			p.logger.Error("an SMTP connection ended in a panic", "panic", cause, "stack", string(debug.Stack()))
		}
		_, refused := errors.AsType[*envelope.Status](ending)
		admitted := s.wire.buffer != nil
		s.wire.close(admitted && refused || len(s.wire.input) > 0)
	}()
	defer context.AfterFunc(p.stopping, s.wire.stop)()
	defer context.AfterFunc(p.work, s.wire.abort)()

	client := agent.Client{Remote: endpoint(conn.RemoteAddr()), Local: endpoint(conn.LocalAddr()), Source: p.name}
	client.RelayRule = p.Relay.rule(&client)
	s.receiver, s.trail = p.pipeline.NewReceiver(client, p.Transport), p.log.open(&client)
	defer func() { s.trail.close(ending) }()
	if ending = s.enter(); ending != nil {
		s.turnAway(ending)
		return
	}
	defer p.connections.leave(client.Remote.Addr())
	ending = s.converse()
}

// enter counts the connection, unless it is refused.
func (s *session) enter() error {
	ip := s.receiver.Client.Remote.Addr()
	if _, refused := findNetwork(s.RefuseNetworks, ip); refused {
		return refusal(554, "5.7.1", "Connections from your address are refused")
	}
	return s.connections.enter(ip)
}

// turnAway greets a client that is not let in, unless that would cost a handshake.
func (s *session) turnAway(err error) {
	if _, s.wire.broken = s.wire.conn.(*tls.Conn); !s.wire.broken {
		s.reply(statusOf(err).Reply())
	}
}

// converse returns why the connection is to end.
func (s *session) converse() error {
	s.wire.buffer = make([]byte, inputSize)
	if secure, ok := s.wire.conn.(*tls.Conn); ok {
		if err := s.handshake(secure); err != nil {
			return err
		}
	}
	defer s.receiver.Disconnect(s.work)
	if err := s.receiver.Connect(s.work); err != nil {
		s.refuse(statusOf(err))
		return err
	}
	s.reply("220 " + s.hostname + " ESMTP ready")
	for {
		if verb, err := s.step(); err != nil {
			if err := s.fail(verb, err); err != nil {
				return err
			}
		}
	}
}

// step reads one command and carries it out.
func (s *session) step() (verb, error) {
	line, err := s.wire.readLine(s.envelope == nil)
	if err != nil {
		return "", err
	}
	c := parseCommand(line)
	s.trail.received(c, len(line))
	if c.verb != verbQuit && exceeds(time.Since(s.progress), s.sessionTimeout) {
		return c.verb, refusal(421, "4.4.2", "Connected for too long without a message")
	}
	return c.verb, s.dispatch(c)
}

// fail answers a command that did not succeed. It returns an error if that is the end.
func (s *session) fail(v verb, err error) error {
	status, replies := errors.AsType[*envelope.Status](err)
	switch {
	case replies:
	case errors.Is(err, errLineTooLong):
		status = statusOf(refusal(500, "5.5.2", "Line too long"))
	case errors.Is(err, errTimeout) && !s.wire.broken:
		status = statusOf(refusal(421, "4.4.2", "Timed out waiting for the client"))
	case errors.Is(err, errStopping) && !s.wire.broken:
		s.refuse(statusOf(refusal(421, "4.3.2", "Shutting down, try again later")))
		return err
	default:
		return err
	}
	if closes := s.refuse(status); closes {
		return status
	}
	// A list with many dead addresses is no attack if we know who sends it.
	if status.Permanent() && (v != verbRcpt || s.receiver.Client.Anonymous()) {
		s.errors++
	}
	switch {
	case exceeds(s.loginsFailed+1, s.maxFailedLogins):
		return s.fail(v, refusal(421, "4.7.0", "Too many failed logins"))
	case exceeds(s.errors+1, s.maxErrors):
		return s.fail(v, refusal(421, "4.7.0", "Too many errors"))
	}
	return nil
}

// refuse gives a 4xx or 5xx reply, and reports whether the connection ends with it.
func (s *session) refuse(status *envelope.Status) (closes bool) {
	closes = status.Code == 421 || errors.Is(status, agent.ErrDisconnect)
	if status.Err != nil && !status.Permanent() && !closes {
		s.logger.Warn("told an SMTP client to try again later", "client", s.receiver.Client.Remote, "error", status)
	}
	s.reply(status.Reply())
	return s.receiver.Reject(s.work, status) != nil || closes
}

func (s *session) reply(line string) {
	s.wire.output = append(append(s.wire.output, line...), "\r\n"...)
	s.trail.sent(line)
}

func statusOf(err error) *envelope.Status { return envelope.Classify(err, 1)[0] }

func (s *session) emit(e envelope.Event) {
	defer func() {
		if cause := recover(); cause != nil {
			s.logger.Error("OnEvent panicked", "kind", e.Kind, "id", e.ID, "panic", cause)
		}
	}()
	if remote := s.receiver.Client.Remote; remote.IsValid() {
		e.Remote = remote.String()
	}
	s.OnEvent(e)
}

// emitRefusal takes a nil transfer for a refusal that came before the data.
func (s *session) emitRefusal(env *envelope.Envelope, t *transfer, err error) {
	if s.OnEvent == nil {
		return
	}
	status, kind := statusOf(err), envelope.EventDefer
	if status.Permanent() {
		kind = envelope.EventFail
	}
	e := envelope.NewEvent(kind, envelope.StageSMTP, env, nil)
	if t != nil {
		e = envelope.NewEvent(kind, envelope.StageSMTP, env, &envelope.Message{Header: t.header})
		e.Size = t.size
	}
	if e.Time, e.Reply = s.now(), status.Reply(); status.Err != nil {
		e.Reason = status.Err.Error()
	}
	s.emit(e)
}
