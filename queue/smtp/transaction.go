package smtp

import (
	"context"
	"fmt"
	"slices"
	"strconv"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/charset"
	"github.com/mailroot/mailroot/internal/downgrade"
	"github.com/mailroot/mailroot/internal/esmtp"
)

// maxPipelined keeps the replies to one write within the socket's buffers, or both
// sides could block in writing (RFC 2920, 3.1).
const maxPipelined = 100

// A transaction is one MAIL, with as many of a job's pending recipients as the
// server takes. Those that the server refuses leave pending at once, and the
// accepted ones when it has answered the end of data.
type transaction struct {
	*job
	*conn
	content  downgrade.Result
	accepted []int
	// full is set when the server has had enough recipients.
	full bool
	// unauthorized lists recipients that need a login or TLS, and demand is the
	// reply that said so. That is the server's fault only if it takes nobody.
	unauthorized []int
	demand       *envelope.Status
}

// run returns an error for the recipients that it leaves pending, or else has
// settled at least one.
func (t *transaction) run(ctx context.Context) error {
	sender, err := t.prepare()
	if err != nil || len(t.pending) == 0 {
		return err
	}
	t.broken = true // until the server is known to be between transactions
	err = t.exchange(ctx, sender)
	if err != nil && t.used && !t.final {
		t.broken = true
		return errStale
	}
	t.used = true
	return err
}

// prepare fits the mail to the server, and returns the sender as it is sent.
func (t *transaction) prepare() (sender envelope.Address, err error) {
	sender = t.env.Sender
	if !t.offer.SMTPUTF8 {
		if sender, err = downgrade.Address(sender); err != nil {
			return "", err
		}
		for _, i := range t.pending {
			_, t.results[i] = downgrade.Address(t.env.Recipients[i].Address)
		}
		t.dropRefused()
	}
	t.content, err = downgrade.Fit(t.msg, downgrade.Peer{EightBitMIME: t.offer.EightBitMIME, SMTPUTF8: t.offer.SMTPUTF8})
	if err != nil {
		t.final = true
		return "", err
	}
	if size := t.content.Message.Size(); t.offer.maxSize > 0 && size > t.offer.maxSize { // RFC 1870, 6.1
		return "", &envelope.Status{Code: 552, Enhanced: "5.3.4",
			Text: fmt.Sprintf("The message has %d bytes, and %s takes at most %d", size, t.name, t.offer.maxSize)}
	}
	return sender, nil
}

func (t *transaction) dropRefused() {
	t.pending = slices.DeleteFunc(t.pending, func(i int) bool { return t.results[i] != nil })
}

func (t *transaction) exchange(ctx context.Context, sender envelope.Address) error {
	t.appendMail(sender)
	answer, err := t.negotiate()
	if err == nil && len(t.accepted) == 0 && t.demand != nil {
		err = t.demand
	} else if err == nil {
		for _, i := range t.unauthorized {
			t.results[i] = &envelope.Status{Code: t.demand.Code, Enhanced: t.demand.Enhanced, Text: t.demand.Text, Remote: t.name}
		}
	}
	t.dropRefused()
	switch {
	case err != nil:
		return err
	case answer.code == 354 && len(t.accepted) == 0:
		return nil // the connection stays broken, as only a dot could leave this state
	case answer.code != 354:
		return t.abandon(answer)
	}
	if err := t.writeMessage(); err != nil || len(t.pending) == 0 { // it was refused part of the way
		return err
	}
	if answer, err = t.read(2 * t.timeout); err != nil {
		return t.breakdown(fmt.Errorf("no reply to the end of data, so the message may have arrived: %w", err))
	}
	if !answer.positive() {
		return t.refuseAccepted(answer)
	}
	t.broken = false
	t.conclude(ctx, answer)
	return nil
}

func (t *transaction) appendMail(sender envelope.Address) {
	params := *t.env
	if t.content.Needs.EightBitMIME {
		params.Body = envelope.Body8BitMIME
	}
	params.SMTPUTF8 = params.SMTPUTF8 || t.content.Needs.SMTPUTF8 || !charset.IsASCII(sender) ||
		slices.ContainsFunc(t.pending, func(i int) bool { return !charset.IsASCII(t.env.Recipients[i].Address) })
	t.out = append(append(append(t.out, "MAIL FROM:<"...), sender...), '>')
	if t.offer.size {
		t.out = strconv.AppendInt(append(t.out, " SIZE="...), t.content.Message.Size(), 10)
	}
	t.out = append(esmtp.AppendMail(t.out, &params, t.offer.Extensions), "\r\n"...)
}

func (t *transaction) appendRcpt(r *envelope.Recipient) {
	address := r.Address
	if !t.offer.SMTPUTF8 {
		address, _ = downgrade.Address(address) // prepare has dropped those that fail
	}
	t.out = append(append(append(t.out, "RCPT TO:<"...), address...), '>')
	t.out = append(esmtp.AppendRcpt(t.out, r, t.offer.Extensions), "\r\n"...)
}

// negotiate sends the waiting MAIL, then RCPT and DATA, in as few writes as the
// server allows. It returns the reply to DATA, or none if DATA was pointless.
func (t *transaction) negotiate() (reply, error) {
	groupSize, unsent := maxPipelined, t.pending
	if !t.offer.pipelining {
		groupSize = 0 // MAIL goes alone
	}
	for first := true; ; first, groupSize = false, max(groupSize, 1) {
		group := unsent[:min(groupSize, len(unsent))]
		if len(group) == 0 && !first && len(t.accepted) == 0 {
			return reply{}, nil
		}
		for _, i := range group {
			t.appendRcpt(&t.env.Recipients[i])
		}
		unsent = unsent[len(group):]
		withData := len(unsent) == 0 && (t.offer.pipelining || len(group) == 0)
		if withData {
			t.out = append(t.out, "DATA\r\n"...)
		}
		if err := t.sendGroup(first, group); err != nil {
			return reply{}, err
		}
		if withData {
			return t.next()
		}
		if t.full {
			unsent = nil
		}
	}
}

func (t *transaction) sendGroup(withMail bool, group []int) error {
	if err := t.flush(); err != nil {
		return t.breakdown(err)
	}
	if withMail {
		if r, err := t.next(); err != nil {
			return err
		} else if !r.positive() {
			return t.refusal(r)
		}
	}
	for _, i := range group {
		r, err := t.next()
		if err == nil {
			err = t.judge(i, r)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (t *transaction) next() (reply, error) {
	r, err := t.read(t.timeout)
	if err != nil {
		return r, t.breakdown(err)
	}
	return r, nil
}

// judge records the reply to one RCPT.
func (t *transaction) judge(i int, r reply) error {
	if r.positive() {
		t.accepted = append(t.accepted, i)
		return nil
	}
	status := t.refusal(r)
	// RFC 821 had 552 for too many recipients (RFC 5321, 4.5.3.1.10).
	tooMany := r.code == 452 && r.subject() != "2" || r.code == 552 && (r.enhanced() == "" || r.enhanced() == "5.5.3")
	switch {
	case r.code == 421 || r.code < 400:
		return status
	case isServerFault(status):
		t.unauthorized, t.demand = append(t.unauthorized, i), status
	case tooMany && len(t.accepted) > 0:
		t.full = true
	case r.code == 552 && r.enhanced() == "5.5.3":
		status.Code, status.Enhanced = 452, "4.5.3"
		fallthrough
	default:
		t.results[i] = status
	}
	return nil
}

// abandon ends a transaction that did not get as far as the data.
func (t *transaction) abandon(answer reply) error {
	if len(t.accepted) > 0 {
		if err := t.refuseAccepted(answer); err != nil {
			return err
		}
	}
	r, err := t.command("RSET")
	if t.broken = err != nil || !r.positive(); t.broken && len(t.pending) > 0 {
		return t.breakdown(expect(250, r, err))
	}
	return nil
}

// refuseAccepted handles a refusal of DATA or of the message.
func (t *transaction) refuseAccepted(answer reply) error {
	status := t.refusal(answer)
	if isServerFault(status) || answer.code < 400 {
		return status
	}
	for _, i := range t.accepted {
		t.results[i] = status
	}
	if len(t.accepted) == len(t.env.Recipients) {
		t.refused = status
	}
	t.dropRefused()
	t.broken, t.final = false, false
	return nil
}

func (t *transaction) conclude(ctx context.Context, answer reply) {
	delivery := envelope.Delivery{Remote: t.name, Reply: answer.String(), Note: t.content.Note, ForwardsDSN: t.offer.DSN}
	if len(t.accepted) < len(t.env.Recipients) {
		for _, i := range t.accepted {
			delivery.Recipients = append(delivery.Recipients, t.env.Recipients[i].Address)
		}
	}
	t.final = false
	t.pending = slices.DeleteFunc(t.pending, func(i int) bool {
		_, delivered := slices.BinarySearch(t.accepted, i)
		return delivered
	})
	envelope.TraceDelivery(ctx, delivery)
}
