package dkim

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
)

// SignerConfig holds the settings of a [Signer]. The zero value signs nothing.
type SignerConfig struct {
	// Keys are chosen by the domain in From. Every key of that domain signs, so it can
	// have one for RSA and one for Ed25519.
	Keys []Key
	// ExtraFields are signed beside the usual fields, and none of them can be added later.
	ExtraFields []string
	// Anonymous also signs SMTP mail from clients that neither logged in nor may relay.
	// Any stranger who can reach the listener can then have a forgery signed.
	Anonymous bool
	// OnEvent is told whether each attempt at a message was signed, and if not, why.
	OnEvent func(envelope.Event)
}

// A Signer signs the mail that passes through the transports that it wraps. It is safe
// for concurrent use.
type Signer struct {
	keys      map[string][]Key
	fields    fieldList
	anonymous bool
	onEvent   func(envelope.Event)
}

// NewSigner checks the settings and returns a signer.
func NewSigner(config SignerConfig) (*Signer, error) {
	fields, err := newFieldList(config.ExtraFields)
	if err != nil {
		return nil, fmt.Errorf("dkim-signer: ExtraFields: %w", err)
	}
	s := &Signer{keys: map[string][]Key{}, fields: fields, anonymous: config.Anonymous, onEvent: config.OnEvent}
	for i, key := range config.Keys {
		err := key.check()
		key.Domain = strings.ToLower(key.Domain)
		if slices.ContainsFunc(s.keys[key.Domain], func(k Key) bool { return strings.EqualFold(k.Selector, key.Selector) }) {
			err = fmt.Errorf("an earlier key is at %s too: give each its own Selector", key.name())
		}
		if err != nil {
			return nil, fmt.Errorf("dkim-signer: key %d: %w", i+1, err)
		}
		s.keys[key.Domain] = append(s.keys[key.Domain], key)
	}
	return s, nil
}

// Wrap returns a Transport that signs mail and gives it to next. It first brings the
// message into the form of [agent.SevenBit], so that no later hop has to convert it. Mail
// that it does not sign goes on untouched. If a key fails, the failure is temporary.
func (s *Signer) Wrap(next envelope.Transport) envelope.Transport {
	return envelope.TransportFunc(func(ctx context.Context, env *envelope.Envelope, msg *envelope.Message) error {
		keys, why := s.choose(env, msg)
		if len(keys) == 0 {
			s.record(env, msg, "skip", why)
			return next.Send(ctx, env, msg)
		}
		env, signed, err := s.sign(ctx, env, msg, keys)
		if err != nil {
			// It is not wrapped, so that nothing inside it can make it permanent.
			return &envelope.Status{Code: 451, Enhanced: "4.7.5", Text: "The message could not be signed", Err: errors.New(err.Error())}
		}
		return next.Send(ctx, env, signed)
	})
}

// choose returns the keys for a message, or why there are none.
func (s *Signer) choose(env *envelope.Envelope, msg *envelope.Message) ([]Key, string) {
	domain := authorDomain(msg)
	if domain == "" {
		return nil, "the message does not have one From field with addresses of one domain"
	}
	keys := s.keys[domain]
	for parent := domain; len(keys) == 0 && strings.Contains(parent, "."); {
		_, parent, _ = strings.Cut(parent, ".")
		keys = slices.DeleteFunc(slices.Clone(s.keys[parent]), func(k Key) bool { return !k.Subdomains })
	}
	switch {
	case len(keys) == 0:
		return nil, "no key is for the domain in From"
	case env.Origin.Anonymous() && !s.anonymous:
		return nil, "the message is from an anonymous client"
	}
	return keys, ""
}

// authorDomain returns the domain in From as the DNS spells it, or "" if that is in doubt.
func authorDomain(msg *envelope.Message) string {
	authors := msg.Header.Addresses("From")
	if len(authors) == 0 || len(msg.Header.Values("From")) > 1 {
		return ""
	}
	domain := authors[0].Domain()
	if slices.ContainsFunc(authors, func(a envelope.Address) bool { return a.Domain() != domain }) {
		return ""
	}
	var probe envelope.Message
	if isDNSName(domain) || probe.Header.Add("From", "a@"+domain) != nil {
		return domain
	}
	if converted, err := agent.SevenBit(&probe); err == nil {
		for _, address := range converted.Header.Addresses("From") {
			domain = address.Domain()
		}
	}
	return domain
}

func (s *Signer) sign(ctx context.Context, env *envelope.Envelope, msg *envelope.Message, keys []Key) (*envelope.Envelope, *envelope.Message, error) {
	note := ""
	fitted, err := agent.SevenBit(msg)
	switch status, refused := errors.AsType[*envelope.Status](err); {
	case refused && status.Permanent(): // a hop with SMTPUTF8 may well take it (RFC 8616)
		fitted, note = msg, ", as it is, since it has no 7-bit form"
	case err != nil:
		return nil, nil, err
	case fitted != msg:
		env, note = env.Clone(), ", after conversion to 7 bits"
		env.Body = ""
	}
	names := s.fields.of(&fitted.Header)
	fields, used := make([]envelope.Field, len(keys)), make([]string, len(keys))
	for i, key := range keys {
		if fields[i], err = signature(ctx, fitted, key, names); err != nil {
			return nil, nil, fmt.Errorf("sign with %s: %w", key.name(), err)
		}
		used[i] = key.name()
	}
	signed := &envelope.Message{Header: envelope.NewHeader(slices.AppendSeq(fields, fitted.Header.Fields())...), Body: fitted.Body}
	s.record(env, signed, "sign", "with "+strings.Join(used, " and ")+note)
	return env, signed, nil
}

func (s *Signer) record(env *envelope.Envelope, msg *envelope.Message, action, reason string) {
	if s.onEvent == nil {
		return
	}
	defer func() { _ = recover() }() // a faulty listener must not hold up the mail
	e := envelope.NewEvent(envelope.EventAgent, envelope.StageAgent, env, msg)
	e.Agent, e.Action, e.Reason = "dkim-signer", action, reason
	s.onEvent(e)
}
