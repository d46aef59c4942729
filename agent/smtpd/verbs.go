package smtpd

import (
	"crypto/tls"
	"fmt"
	"strconv"
	"strings"
	"unicode"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
)

func (s *session) dispatch(c command) error {
	if c.argument != "" && (c.verb == verbData || c.verb == verbRset || c.verb == verbStartTLS) {
		return refusal(501, "5.5.4", string(c.verb)+" takes no argument")
	}
	switch c.verb {
	case verbMail:
		return s.mail(c.argument)
	case verbRcpt:
		return s.rcpt(c.argument)
	case verbData:
		return s.data()
	case verbEhlo, verbHelo:
		return s.hello(c)
	case verbStartTLS:
		return s.startTLS()
	case verbAuth:
		return s.auth(c.argument)
	case verbRset:
		s.envelope = nil
		return s.confirm(s.receiver.Rset(s.work), "250 2.0.0 Reset")
	case verbNoop:
		return s.confirm(s.receiver.Noop(s.work), "250 2.0.0 OK")
	case verbHelp:
		return s.confirm(s.receiver.Help(s.work), "214 2.0.0 Commands: EHLO HELO MAIL RCPT DATA RSET NOOP HELP VRFY QUIT")
	case verbVrfy: // an answer would list the users (RFC 5321, 7.3)
		return s.confirm(nil, "252 2.5.0 Addresses are not verified, try RCPT")
	case verbQuit:
		s.reply("221 2.0.0 Goodbye")
		return errQuit
	case verbExpn:
		return refusal(502, "5.5.1", "EXPN is not offered")
	case verbBdat, verbHTTP: // what follows them is content, and must not be read as commands
		return &envelope.Status{Code: 502, Enhanced: "5.5.1", Text: string(c.verb) + " is not offered", Err: agent.ErrDisconnect}
	}
	return refusal(500, "5.5.2", "Command not recognized")
}

// confirm gives the reply unless there is an error.
func (s *session) confirm(err error, reply string) error {
	if err == nil {
		s.reply(reply)
	}
	return err
}

// heloName takes any word, since devices call themselves all sorts of things.
func heloName(argument string) string {
	name, _ := cutWord(argument)
	return strings.Map(func(r rune) rune {
		if r == unicode.ReplacementChar || !unicode.IsPrint(r) {
			return '?'
		}
		return r
	}, name)
}

func (s *session) hello(c command) error {
	const maxName = 255 // RFC 5321, 4.5.3.1.2
	name, extended, raise := heloName(c.argument), c.verb == verbEhlo, s.receiver.Helo
	if name == "" || len(name) > maxName {
		return refusal(501, "5.5.4", string(c.verb)+" needs the client's domain name")
	}
	if extended {
		raise = s.receiver.Ehlo
	}
	if err := raise(s.work, name); err != nil {
		return err
	}
	if s.extended, s.envelope = extended, nil; !extended {
		s.reply("250 " + s.hostname)
		return nil
	}
	s.reply("250-" + s.hostname)
	s.reply("250-SIZE " + strconv.FormatInt(max(s.maxMessageSize, 0), 10)) // 0 is no limit (RFC 1870, 4)
	switch encrypted := s.receiver.Client.TLS != nil; {
	case !encrypted && s.TLSConfig != nil:
		s.reply("250-STARTTLS")
	case encrypted && s.Authenticator != nil:
		s.reply("250-AUTH PLAIN LOGIN")
	}
	for _, line := range [...]string{"250-PIPELINING", "250-8BITMIME", "250-SMTPUTF8", "250-DSN", "250 ENHANCEDSTATUSCODES"} {
		s.reply(line)
	}
	return nil
}

func (s *session) startTLS() error {
	switch {
	case s.receiver.Client.TLS != nil:
		return badSequence("TLS is already in use")
	case s.TLSConfig == nil:
		return refusal(502, "5.5.1", "STARTTLS is not offered")
	case s.envelope != nil:
		return badSequence("A message is under way")
	}
	s.reply("220 2.0.0 Ready to start TLS")
	if err := s.wire.send(); err != nil {
		return err
	}
	s.receiver.Client.Helo, s.extended = "", false // RFC 3207, 4.2
	return s.handshake(serverTLS(s.wire.socket, s.TLSConfig))
}

func (s *session) handshake(conn *tls.Conn) error {
	if err := s.wire.handshake(conn); err != nil {
		return err
	}
	state := conn.ConnectionState()
	s.receiver.Client.TLS = &state
	s.trail.note(describeTLS(&state))
	return nil
}

func describeTLS(state *tls.ConnectionState) string {
	return tls.VersionName(state.Version) + " " + tls.CipherSuiteName(state.CipherSuite)
}

func (s *session) mail(argument string) error {
	switch {
	case s.receiver.Client.Helo == "":
		return badSequence("Send EHLO or HELO first")
	case s.envelope != nil:
		return badSequence("A message is under way")
	}
	env, size, err := parseMail(argument)
	if err != nil {
		return err
	}
	client := &s.receiver.Client
	env.Origin = envelope.Origin{Channel: envelope.ChannelSMTP, Source: client.Source, Helo: client.Helo,
		IP: client.Remote.Addr(), Account: client.Account, RelayRule: client.RelayRule}
	if err := s.begin(env, size); err != nil {
		s.emitRefusal(env, nil, err)
		return err
	}
	s.envelope = env
	s.reply("250 2.1.0 Sender OK")
	return nil
}

func (s *session) begin(env *envelope.Envelope, size int64) error {
	switch client := &s.receiver.Client; {
	case s.RequireTLS && client.TLS == nil:
		return refusal(530, "5.7.0", "Send STARTTLS first")
	case s.RequireAuth && client.Anonymous():
		return refusal(530, "5.7.0", "Authentication required")
	case exceeds(size, s.maxMessageSize):
		return tooLarge("message", s.maxMessageSize)
	}
	return s.receiver.Mail(s.work, env)
}

func tooLarge(what string, limit int64) error {
	return refusal(552, "5.3.4", fmt.Sprintf("The %s is larger than the limit of %d bytes", what, limit))
}
