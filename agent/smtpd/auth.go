package smtpd

import (
	"context"
	"encoding/base64"
	"errors"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/mailroot/mailroot/envelope"
)

// An Authenticator checks logins.
type Authenticator interface {
	// Authenticate returns the account that the credentials prove, in the one spelling
	// by which events and [Relay.DenyAccounts] are to know it. Wrong credentials give an
	// error that wraps [ErrBadCredentials]. Any other error is an outage, and is logged,
	// so it must not quote the password.
	//
	// It is called from several goroutines at once, and never with an empty username or
	// password. It should take as long for an unknown user as for a wrong password.
	Authenticate(ctx context.Context, username, password string) (account string, err error)
}

// AuthenticatorFunc makes a function an [Authenticator].
type AuthenticatorFunc func(ctx context.Context, username, password string) (account string, err error)

// Authenticate calls f.
func (f AuthenticatorFunc) Authenticate(ctx context.Context, username, password string) (account string, err error) {
	return f(ctx, username, password)
}

// ErrBadCredentials means that the username is unknown or the password wrong.
var ErrBadCredentials = errors.New("wrong username or password")

const (
	mechanismPlain = "PLAIN"
	mechanismLogin = "LOGIN"
)

// cutMechanism splits the argument of AUTH. The mechanism is empty unless it is offered.
func cutMechanism(argument string) (mechanism, initial string) {
	word, initial := cutWord(argument)
	for _, mechanism := range [...]string{mechanismPlain, mechanismLogin} {
		if isWord(word, mechanism) {
			return mechanism, initial
		}
	}
	return "", ""
}

func (s *session) auth(argument string) error {
	client := &s.receiver.Client
	mechanism, initial := cutMechanism(argument)
	switch {
	case s.Authenticator == nil:
		return refusal(502, "5.5.1", "AUTH is not offered")
	case client.TLS == nil:
		return refusal(538, "5.7.11", "AUTH needs TLS")
	case !s.extended:
		return badSequence("Send EHLO first")
	case client.Account != "":
		return badSequence("Already logged in")
	case s.envelope != nil:
		return badSequence("A message is under way")
	case mechanism == "":
		return refusal(504, "5.5.4", "The mechanism must be PLAIN or LOGIN")
	}
	if err := s.receiver.Auth(s.work, mechanism); err != nil {
		return err
	}
	read := s.readPlain
	if mechanism == mechanismLogin {
		read = s.readLogin
	}
	username, password, err := read(initial)
	if err != nil {
		return err
	}
	return s.logIn(username, password)
}

func (s *session) logIn(username, password string) error {
	client := &s.receiver.Client
	if s.failedLogins.blocked(client.Remote.Addr()) {
		return refusal(421, "4.7.0", "Too many failed logins from your address, try again later")
	}
	account, err := s.authenticate(username, password)
	if err != nil {
		// An outage counts too, or a host that returned the wrong error would allow endless guesses.
		s.loginsFailed++
		s.failedLogins.add(client.Remote.Addr())
		if !errors.Is(err, ErrBadCredentials) {
			return &envelope.Status{Code: 454, Enhanced: "4.7.0", Text: "Temporary authentication failure", Err: err}
		}
		s.logger.Warn("a login failed", "client", client.Remote) // the username may be a misplaced password
		return refusal(535, "5.7.8", "Wrong username or password")
	}

	proved, before := *client, client.RelayRule
	proved.Account = account
	client.RelayRule = s.Relay.rule(&proved)
	if err := s.receiver.EndOfAuthentication(s.work, account); err != nil {
		client.RelayRule = before
		s.loginsFailed++
		return err
	}
	s.trail.note("logged in as " + account)
	s.reply("235 2.7.0 Logged in")
	return nil
}

func (s *session) authenticate(username, password string) (account string, err error) {
	// LDAP takes an empty password for an anonymous bind, which succeeds.
	if username == "" || password == "" || !utf8.ValidString(username) || strings.ContainsFunc(username, unicode.IsControl) {
		return "", ErrBadCredentials
	}
	defer catch(&err, "Authenticator")
	ctx, cancel := context.WithTimeout(s.work, lookupTimeout)
	defer cancel()
	if account, err = s.Authenticator.Authenticate(ctx, username, password); err == nil && account == "" {
		err = errors.New("the authenticator returned neither an account nor an error")
	}
	return account, err
}

// readPlain follows RFC 4616. Credentials that ask to act for another come back empty.
func (s *session) readPlain(initial string) (username, password string, err error) {
	response, err := s.response(initial, "")
	if err != nil {
		return "", "", err
	}
	parts := strings.Split(response, "\x00")
	if len(parts) != 3 {
		return "", "", refusal(501, "5.5.2", "The response is not in the form of PLAIN")
	}
	if parts[0] != "" && parts[0] != parts[1] {
		return "", "", nil
	}
	return parts[1], parts[2], nil
}

func (s *session) readLogin(initial string) (username, password string, err error) {
	if username, err = s.response(initial, "Username:"); err == nil {
		password, err = s.response("", "Password:")
	}
	return username, password, err
}

// response decodes the client's response, and asks for it unless it came with the
// command (RFC 4954, 4).
func (s *session) response(encoded, challenge string) (_ string, err error) {
	if encoded == "" {
		s.reply("334 " + base64.StdEncoding.EncodeToString([]byte(challenge)))
		if encoded, err = s.wire.readLine(true); err != nil {
			return "", err
		}
	}
	switch encoded {
	case "*":
		return "", refusal(501, "5.7.0", "Authentication cancelled")
	case "=":
		return "", nil
	}
	decoded, err := base64.StdEncoding.DecodeString(encoded)
	if err != nil {
		return "", refusal(501, "5.5.2", "The response is not base64")
	}
	return string(decoded), nil
}
