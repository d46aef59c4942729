package pickup

import (
	"strings"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/firewall"
	"github.com/mailroot/mailroot/internal/msgfile"
)

// apply applies the Pickup rules to a file that was read without an error.
func (p *Parser) apply(f *msgfile.File, err error) (*envelope.Envelope, *envelope.Message, error) {
	if err != nil {
		return nil, nil, err
	}
	if p.IgnoreEnvelopeLines {
		f.Lines = nil
	}
	if err := findSender(f); err != nil {
		return nil, nil, err
	}
	if err := findRecipients(f); err != nil {
		return nil, nil, err
	}
	for _, line := range f.Strays {
		f.Warn(line.Number, "X-Receiver is removed and not used, as it stands below ordinary fields: move it to the top")
	}
	dropClaims(f.Envelope)
	f.Envelope.Origin = envelope.Origin{Channel: envelope.ChannelPickup, Source: "Pickup"}
	f.Remove(func(field envelope.Field) bool { return firewall.IsRouting(field) || firewall.IsOrganization(field) })
	return f.Finish("localhost", "Pickup")
}

// dropClaims leaves only addresses and DSN parameters, as anyone may write to a
// Pickup directory.
func dropClaims(env *envelope.Envelope) {
	env.Body, env.Auth, env.SMTPUTF8, env.Params = "", "", false, nil
	for i := range env.Recipients {
		env.Recipients[i].Params = nil
	}
}

func findSender(f *msgfile.File) error {
	named, unusable, err := f.ReadSender()
	for _, line := range unusable {
		f.Warn(line.Number, "X-Sender is removed and not used, as it holds no valid address")
	}
	if named || err != nil {
		return err
	}
	refuse := func(field, text string) error { return f.Refuse(f.LineOf(field), field, msgfile.BadSender(text)) }
	author, authors := firstMailbox(f.Fields, "From")
	sender, senders := firstMailbox(f.Fields, "Sender")
	switch {
	case senders:
		return refuse("Sender", "Sender has more than one address: keep one")
	case author != "" && !authors:
		f.Envelope.Sender = author
	case sender != "":
		f.Envelope.Sender = sender
	case authors:
		return refuse("From", "From has more than one address: add a Sender field with one")
	default:
		return refuse("From", "The message has no sender: put an address of the form user@domain in From")
	}
	return nil
}

// firstMailbox also reports whether the fields of that name hold another.
func firstMailbox(fields []envelope.Field, name string) (first envelope.Address, several bool) {
	for _, field := range fields {
		if !field.Is(name) {
			continue
		}
		list := field.Value()
		for entry := range envelope.ParseAddressList(list) {
			if entry.Address == "" && name == "Sender" && holdsSeveral(list[entry.Start:entry.End]) {
				return first, true
			}
			if first == "" {
				first = entry.Address
			} else if entry.Address != "" && entry.Address.Canonical() != first.Canonical() {
				return first, true
			}
		}
	}
	return first, false
}

// holdsSeveral reports whether an invalid entry is addresses with no comma between.
func holdsSeveral(entry string) bool {
	count := 0
	for word := range strings.FieldsSeq(entry) {
		if _, err := envelope.ParseAddress(strings.Trim(word, "<>")); err == nil {
			count++
		}
	}
	return count > 1
}

func findRecipients(f *msgfile.File) error {
	if f.ReadReceivers() {
		warnOfUnusedBcc(f)
	} else {
		for _, name := range [...]string{"To", "Cc", "Bcc"} {
			for _, field := range f.Fields {
				if field.Is(name) {
					f.AddList(field.Value())
				}
			}
		}
	}
	if !f.HasRecipients() {
		return f.Refuse(f.LineOf("To"), "To", &envelope.Status{Code: 554, Enhanced: "5.1.0",
			Text: "The message has no recipient: put an address in To, Cc or Bcc"})
	}
	if !f.Has("To") && !f.Has("Cc") {
		f.Set("To", "Undisclosed Recipients:;")
	}
	return nil
}

// warnOfUnusedBcc speaks up for recipients who would vanish without a trace.
func warnOfUnusedBcc(f *msgfile.File) {
	for _, field := range f.Fields {
		if !field.Is("Bcc") {
			continue
		}
		for entry := range envelope.ParseAddressList(field.Value()) {
			if !f.HasRecipient(entry.Address) {
				f.Warn(f.LineOf("Bcc"), "a Bcc recipient gets no copy, as the X-Receiver lines are the envelope: add a line for each recipient")
				return
			}
		}
	}
}
