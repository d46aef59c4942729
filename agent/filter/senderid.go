package filter

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/internal/addresses"
	"github.com/mailroot/mailroot/envelope"
)

const (
	senderIDName        = "sender-id"
	fieldSenderIDResult = "X-MS-Exchange-Organization-SenderIdResult"
	fieldCheckedDomain  = "X-MS-Exchange-Organization-PRD"
)

// SenderIDConfig holds the settings of the agent that [NewSenderID] makes.
type SenderIDConfig struct {
	// MailFrom checks the envelope sender, or the HELO name if that is blank, as SPF
	// does (RFC 7208). The default is Exchange's: the purported responsible address in
	// the header (RFC 4407). Today's records are written for MailFrom, and mail that
	// a service sends for a domain often fails without it.
	MailFrom bool
	// OnFail is ActionStamp (the default), ActionReject or ActionDelete.
	OnFail Action
	// OnTempError is for when DNS fails: ActionStamp (the default), or ActionReject,
	// which answers 451 so that the client tries again.
	OnTempError Action
	// InternalServers is as in [ConnectionConfig].
	InternalServers []string
	// Resolver finds the records. The default is net.DefaultResolver.
	Resolver Resolver
	// Timeout is for all the look-ups of one check. The default is 20 s (RFC 7208, 4.6.4).
	Timeout time.Duration
}

type senderID struct {
	config   SenderIDConfig
	internal networks
	dns      dns
}

// NewSenderID returns the agent "sender-id", which asks the sender's domain whether the
// client may send its mail. It stamps the answer in Received-SPF and in
// X-MS-Exchange-Organization-SenderIdResult. Clients that have logged in or may relay
// are not checked.
func NewSenderID(config SenderIDConfig) (agent.Agent, error) {
	f := &senderID{config: config}
	var failErr, tempErr, internalErr, dnsErr error
	f.config.OnFail, failErr = chooseAction("OnFail", config.OnFail, ActionStamp, ActionReject, ActionDelete)
	f.config.OnTempError, tempErr = chooseAction("OnTempError", config.OnTempError, ActionStamp, ActionReject)
	f.internal, internalErr = newNetworks("InternalServers", config.InternalServers)
	f.dns, dnsErr = newDNS(config.Resolver, config.Timeout, 20*time.Second)
	if err := errors.Join(failErr, tempErr, internalErr, dnsErr); err != nil {
		return nil, named(senderIDName, err)
	}
	return agent.New(senderIDName, agent.Hooks{OnEndOfHeaders: f.onHeaders, AntiSpam: true}), nil
}

func (f *senderID) onHeaders(ctx context.Context, m *agent.Mail) error {
	if !m.Session.Anonymous() {
		return nil
	}
	header := &m.Message.Header
	header.DeleteFunc(func(field envelope.Field) bool { return field.Is(fieldSenderIDResult) || field.Is(fieldCheckedDomain) })
	from, known := f.internal.origin(m)
	if !known {
		m.Record(recordSkip, "the client's address is not known")
		return nil
	}
	check := &spfCheck{dns: f.dns, from: from, identity: identityMailFrom, address: m.Envelope.Sender}
	if !f.config.MailFrom {
		check.identity, check.address = identityPRA, responsibleAddress(header)
	} else if check.address == "" {
		check.identity, check.address = identityHelo, envelope.Address("postmaster@"+from.helo) // RFC 7208, 2.4
	}
	result, why := check.run(ctx)
	reason := fmt.Sprintf("%s for %s <%s> from %s: %s", result, check.identity, check.address, from.ip, why)
	switch {
	case result == spfFail && f.config.OnFail == ActionDelete:
		return agent.Discard(reason)
	case result == spfFail && f.config.OnFail == ActionReject:
		return because(reason, agent.Reject(550, "5.7.23", "Sender ID check failed: "+why)) // RFC 7372, 3.2
	case result == spfTempError && f.config.OnTempError == ActionReject:
		return because(reason, agent.Reject(451, "4.7.24", "Sender ID check failed for now, try again later"))
	}
	m.Record(string(ActionStamp), reason)
	return stampResult(header, check, result)
}

func stampResult(header *envelope.Header, check *spfCheck, result spfResult) error {
	trace := fmt.Sprintf("%s identity=%s; client-ip=%s; helo=%s", // RFC 7208, 9.1
		strings.ToLower(string(result)), check.identity, quoted(check.from.ip.String()), quoted(check.from.helo))
	switch check.identity {
	case identityMailFrom:
		trace += "; envelope-from=" + quoted(string(check.address))
	case identityPRA:
		trace += "; pra=" + quoted(string(check.address))
	}
	err := errors.Join(header.Prepend("Received-SPF", trace), header.Set(fieldSenderIDResult, string(result)))
	if domain := check.domain(); addresses.IsDomain(domain) {
		err = errors.Join(err, header.Set(fieldCheckedDomain, domain))
	}
	return err
}

// quoted makes a client's text a short quoted string of ASCII, which cannot pass for
// another key even with a reader that splits at semicolons.
func quoted(text string) string {
	return `"` + strings.Map(func(r rune) rune {
		if r <= ' ' || r > '~' || strings.ContainsRune(`"\;()`, r) {
			return '?'
		}
		return r
	}, text[:min(len(text), 255)]) + `"`
}

// responsibleAddress returns the purported responsible address (RFC 4407, 2), or "" if
// the header is too ill-formed to have one.
func responsibleAddress(header *envelope.Header) envelope.Address {
	var resentFrom, resentSender string
	var senders, froms []string
	older := false // trace fields have come since the first Resent-From
	for field := range header.Fields() {
		switch value := field.Value(); {
		case field.Is("Received"), field.Is("Return-Path"):
			older = resentFrom != ""
		case value == "":
		case field.Is("Resent-Sender") && resentSender == "" && !older:
			resentSender = value
		case field.Is("Resent-From") && resentFrom == "":
			resentFrom = value
		case field.Is("Sender"):
			senders = append(senders, value)
		case field.Is("From"):
			froms = append(froms, value)
		}
	}
	switch {
	case resentSender != "":
		return soleMailbox(resentSender)
	case resentFrom != "":
		return soleMailbox(resentFrom)
	case len(senders) == 1:
		return soleMailbox(senders[0])
	case len(senders) == 0 && len(froms) == 1:
		return soleMailbox(froms[0])
	}
	return ""
}

func soleMailbox(list string) envelope.Address {
	if entries := slices.Collect(envelope.ParseAddressList(list)); len(entries) == 1 {
		return entries[0].Address
	}
	return ""
}
