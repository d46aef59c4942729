package msgfile

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/firewall"
	"github.com/mailroot/mailroot/internal/product"
)

// Finish repairs the message, stamps it as received from a host by a directory,
// and checks the limits. The envelope must have its sender and recipients.
func (f *File) Finish(from, by string) (*envelope.Envelope, *envelope.Message, error) {
	id, date := f.NewID(), product.Date(f.Now())
	if !isDotAtom(id) {
		return nil, nil, badSetting("NewID", id, "fit for a Message-Id: ASCII without spaces or punctuation such as < > or @")
	}
	if err := f.checkObligations(); err != nil {
		return nil, nil, err
	}
	f.Envelope.ID = cmp.Or(f.Envelope.ID, id)
	f.Remove(func(field envelope.Field) bool {
		return field.Is("Bcc") || field.Is("Resent-Bcc") || !f.Verbatim && isCredential(field)
	})
	if !f.Verbatim && !f.Has("From") {
		f.Set("From", cmp.Or(string(f.Envelope.Sender), "MAILER-DAEMON@"+f.DefaultDomain))
	}
	if !f.keepOne("Message-Id", func(value string) bool { return strings.Trim(value, "<> \t") != "" }) {
		f.add("Message-Id: <" + id + "@" + f.DefaultDomain + ">\r\n")
	}
	if !f.keepOne("Date", isDate) {
		f.add("Date: " + date + "\r\n")
	}
	body, err := f.readBody()
	if err != nil {
		return nil, nil, f.readError(err)
	}
	if status := f.check(); status != nil {
		return nil, nil, f.giveBack(status, body)
	}
	stamp := mustField("Received: from " + from + " by " + by + " with " + f.Product + " id " + product.Version + "; " + date + "\r\n")
	return f.Envelope, &envelope.Message{Header: envelope.NewHeader(slices.Insert(f.Fields, 0, stamp)...), Body: body}, nil
}

func (f *File) check() *envelope.Status {
	switch {
	case f.partial || f.size > f.MaxMessageSize:
		return f.messageTooLarge()
	case len(f.head.text) > f.MaxHeaderSize:
		return f.headerTooLarge()
	case f.recipientCount() > f.MaxRecipients:
		return &envelope.Status{Code: 550, Enhanced: "5.5.3",
			Text: fmt.Sprintf("The message is over the limit of %d recipients: split it or raise MaxRecipients", f.MaxRecipients)}
	case len(f.Envelope.Recipients) == 0:
		return &envelope.Status{Code: 550, Enhanced: "5.1.3", Text: "No recipient is a valid address of the form user@domain"}
	}
	return nil
}

// giveBack refuses the file, with what a report to its sender needs.
func (f *File) giveBack(status *envelope.Status, body envelope.Body) error {
	refusal := f.Refuse(0, "", status)
	if f.Envelope.Sender == "" {
		return refusal
	}
	if f.partial {
		f.Envelope.Return = envelope.ReturnHeaders // an empty body must not pass for the original
	}
	f.Remove(firewall.IsBlind)
	refusal.Envelope, refusal.Message = f.Envelope, &envelope.Message{Header: envelope.NewHeader(f.Fields...), Body: body}
	return refusal
}

// Has reports whether a field of that name holds more than separators.
func (f *File) Has(name string) bool {
	return slices.ContainsFunc(f.Fields, func(field envelope.Field) bool {
		return field.Is(name) && strings.TrimLeft(field.Value(), ",; \t") != ""
	})
}

// Remove takes out the fields for which unwanted is true.
func (f *File) Remove(unwanted func(envelope.Field) bool) {
	f.Fields = slices.DeleteFunc(f.Fields, unwanted)
}

// Set puts a field at the end, in place of any of that name. The value must be
// one short line.
func (f *File) Set(name, value string) {
	f.Remove(func(field envelope.Field) bool { return field.Is(name) })
	f.add(name + ": " + value + "\r\n")
}

func (f *File) add(raw string) { f.Fields = append(f.Fields, mustField(raw)) }

// mustField is for text made of constants and values that have been checked.
func mustField(raw string) envelope.Field {
	field, err := envelope.ParseField(raw)
	if err != nil {
		panic(err)
	}
	return field
}

// keepOne removes all but the first valid field of that name, and reports whether
// there is one.
func (f *File) keepOne(name string, valid func(value string) bool) (kept bool) {
	f.Remove(func(field envelope.Field) bool {
		if !field.Is(name) {
			return false
		}
		first := !kept && valid(field.Value())
		kept = kept || first
		return !first
	})
	return kept
}
