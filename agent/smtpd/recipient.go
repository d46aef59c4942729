package smtpd

import (
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/esmtp"
)

const (
	postmaster = "postmaster"
	maxPadding = 64 // of a RCPT line, beside what is kept of it
)

// defaultPostmaster returns the postmaster of the widest accepted domain that has the
// host in it, or else that of the first internal domain, or "".
func defaultPostmaster(o *agent.Organization, hostname string) (address envelope.Address) {
	for domain := hostname; domain != ""; _, domain, _ = strings.Cut(domain, ".") {
		if o.Domain(domain) != "" {
			address = envelope.Address(postmaster + "@" + domain)
		}
	}
	domains := o.Domains()
	for _, kind := range []agent.DomainKind{agent.Authoritative, agent.InternalRelay} {
		for _, pattern := range slices.Sorted(maps.Keys(domains)) {
			if address == "" && domains[pattern] == kind {
				address = envelope.Address(postmaster + "@" + strings.TrimPrefix(pattern, "*."))
			}
		}
	}
	return address
}

func (s *session) rcpt(argument string) error {
	env := s.envelope
	if env == nil {
		return badSequence("Send MAIL first")
	}
	path, params, err := cutPath(argument, "TO:")
	if err != nil {
		return err
	}
	r, err := s.readRecipient(path, params)
	if len(argument) > len(path)+len(r.Original.Address)+maxPadding { // they would keep the whole line in memory
		r.Address = envelope.Address(strings.Clone(string(r.Address)))
		r.Original = envelope.OriginalRecipient{Type: strings.Clone(r.Original.Type), Address: strings.Clone(r.Original.Address)}
	}
	if err != nil {
		return err
	}
	if exceeds(len(env.Recipients)+1, s.maxRecipients) {
		return refusal(452, "4.5.3", "Too many recipients")
	}
	given := r.Address
	if err := s.admit(&r); err != nil {
		s.emitRefusal(env.WithRecipients(envelope.Recipient{Address: given}), nil, err)
		return err
	}
	if len(env.Recipients) == 0 {
		s.firstRecipient = given
	}
	address := r.Address.Canonical()
	if !slices.ContainsFunc(env.Recipients, func(other envelope.Recipient) bool {
		return len(other.Address) == len(address) && other.Address.Canonical() == address
	}) {
		env.Recipients = append(env.Recipients, r)
	}
	s.reply("250 2.1.5 Recipient OK")
	return nil
}

func (s *session) readRecipient(path, params string) (r envelope.Recipient, err error) {
	switch {
	case !isWord(path, postmaster): // which alone needs no domain (RFC 5321, 4.5.1)
		r.Address, err = parseMailbox(path, s.envelope.SMTPUTF8, "5.1.3")
	case s.postmaster != "":
		r.Address = s.postmaster
	default:
		s.logger.Warn("mail for <postmaster> has no accepted domain to go to: set Postmaster", "hostname", s.hostname)
		r.Address = envelope.Address(postmaster + "@" + s.hostname)
	}
	if err == nil && params != "" {
		if err = esmtp.Wire.ReadRcpt(&r, params); err == nil && len(r.Params) > 0 {
			err = unknownParameter(r.Params[0])
		}
	}
	return r, err
}

// admit decides on a recipient, whose address it may change.
func (s *session) admit(r *envelope.Recipient) error {
	if err := s.checkRelay(r); err != nil {
		return err
	}
	checked := r.Address
	if err := s.receiver.Rcpt(s.work, r); err != nil {
		return err
	}
	// A hook may build the new address from the client's text, so it is no grant.
	if r.Address != checked {
		if err := s.checkRelay(r); err != nil {
			return err
		}
	}
	return s.checkKnown(r)
}

func (s *session) checkRelay(r *envelope.Recipient) error {
	address := r.Address
	accepted := s.pipeline.Organization().Domain(address.Domain()) != ""
	if s.receiver.Client.RelayRule != "" || address == s.postmaster || accepted && !routesOnward(address) {
		return nil
	}
	return refusal(550, "5.7.1", "Unable to relay")
}

// routesOnward reports whether a later server could read another address out of the
// local part. The wide forms count, since Unicode normalisation makes them the others.
func routesOnward(address envelope.Address) bool {
	return strings.ContainsAny(address.Local(), "%!@％！＠﹪﹗﹫")
}

func (s *session) checkKnown(r *envelope.Recipient) error {
	ctx, cancel := context.WithTimeout(s.work, lookupTimeout)
	defer cancel()
	o := s.pipeline.Organization()
	unknown, err := o.IsUnknown(ctx, r.Address)
	if unknown && isWord(r.Address.Local(), postmaster) && s.postmaster != "" {
		r.Address = s.postmaster
		if unknown, err = o.IsUnknown(ctx, r.Address); unknown {
			s.logger.Warn("the directory lacks the postmaster: add the address, or set Postmaster", "address", r.Address)
		}
	}
	switch {
	case err != nil:
		return &envelope.Status{Code: 451, Enhanced: "4.4.3", Text: "The recipient cannot be looked up, try again later", Err: err}
	case unknown:
		return refusal(550, "5.1.1", "User unknown")
	}
	return nil
}
