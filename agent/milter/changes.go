package milter

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
)

// A draft is a message with some of a milter's changes.
type draft struct {
	leadingSpace bool // values come with the space after the colon
	sender       envelope.Address
	recipients   []envelope.Recipient
	added        []envelope.Recipient
	vacancy      int             // where a recipient was deleted, or -1
	notify       envelope.Notify // of that recipient
	slots        []slot
	body         envelope.Body
	notes        []string
}

// A slot holds a field. That of a deleted one keeps its name, as Sendmail still counts it.
type slot struct {
	name  string
	field envelope.Field
}

// apply makes all the changes, or none if one is at fault.
func apply(m *agent.Mail, changes []packet, declared uint32, leadingSpace bool) error {
	d := draft{leadingSpace: leadingSpace, sender: m.Envelope.Sender, recipients: slices.Clone(m.Envelope.Recipients), vacancy: -1, body: m.Message.Body}
	for f := range m.Message.Header.Fields() {
		d.slots = append(d.slots, slot{f.Name(), f})
	}
	for _, p := range changes {
		if permissionFor(p.code)&declared == 0 {
			return fmt.Errorf("it sent the change %q, which it had not declared", p.code)
		}
		if err := d.change(p); err != nil {
			return err
		}
	}
	fields := make([]envelope.Field, len(d.slots))
	for i, s := range d.slots {
		fields[i] = s.field
	}
	m.Message = &envelope.Message{Header: envelope.NewHeader(fields...), Body: d.body}
	if len(d.notes) > 0 {
		m.Record("change", printable(strings.Join(d.notes, ", ")))
	}
	// In the place of a deleted recipient, a new one counts as a redirection, so that the
	// sender hears if it fails.
	if d.vacancy < 0 {
		d.vacancy = len(d.recipients)
	}
	for i := range d.added {
		d.added[i].Notify = d.notify
	}
	m.Envelope.Sender, m.Envelope.Recipients = d.sender, slices.Insert(d.recipients, d.vacancy, d.added...)
	return nil
}

func (d *draft) change(p packet) error {
	switch p.code {
	case changeQuarantine:
		return nil
	case changeBody:
		lf, crlf := []byte("\n"), []byte("\r\n")
		d.body = envelope.NewBody(bytes.ReplaceAll(bytes.ReplaceAll(p.data, crlf, lf), lf, crlf))
		d.notes = append(d.notes, "replaced the body")
		return nil
	case changeAddField, changeInsertField, changeField:
		return d.changeHeader(p)
	}
	return d.changeEnvelope(p)
}

// changeEnvelope ignores the ESMTP parameters that may follow an address.
func (d *draft) changeEnvelope(p packet) error {
	list, err := p.texts(1, 2)
	if err != nil {
		return err
	}
	text := strings.TrimSpace(list[0])
	if strings.HasPrefix(text, "<") && strings.HasSuffix(text, ">") {
		text = text[1 : len(text)-1]
	}
	address, err := envelope.ParseAddress(text)
	if err != nil && (text != "" || p.code != changeSender) {
		return fmt.Errorf("its change %q: %w", p.code, err)
	}
	same := func(r envelope.Recipient) bool { return r.Address.Canonical() == address.Canonical() }
	switch p.code {
	case changeSender:
		d.sender, d.notes = address, append(d.notes, "made the sender <"+string(address)+">")
	case changeDeleteRecipient:
		d.added = slices.DeleteFunc(d.added, same)
		if i := slices.IndexFunc(d.recipients, same); i >= 0 {
			d.vacancy, d.notify = i, d.recipients[i].Notify
			d.recipients = slices.Delete(d.recipients, i, i+1)
			d.notes = append(d.notes, "deleted the recipient <"+string(address)+">")
		}
	default:
		d.added, d.notes = append(d.added, envelope.Recipient{Address: address}), append(d.notes, "added the recipient <"+string(address)+">")
	}
	return nil
}

func (d *draft) changeHeader(p packet) error {
	index := uint32(len(d.slots))
	if p.code != changeAddField {
		if len(p.data) < 4 {
			return fmt.Errorf("its %q packet has no index", p.code)
		}
		index, p.data = binary.BigEndian.Uint32(p.data), p.data[4:]
	}
	list, err := p.texts(2, 2)
	if err != nil {
		return err
	}
	name, value := list[0], list[1]
	field, err := newField(name, value, d.leadingSpace)
	if err != nil {
		return fmt.Errorf("its field %.80q: %w", name, err)
	}
	place := int(min(index, uint32(len(d.slots))))
	if p.code == changeField {
		place = d.find(name, index)
	}
	switch exists := p.code == changeField && place < len(d.slots); {
	case exists && value == "":
		d.slots[place].field, d.notes = envelope.Field{}, append(d.notes, "deleted "+name)
	case exists:
		d.slots[place].field, d.notes = field, append(d.notes, "changed "+name)
	case p.code != changeField || value != "":
		d.slots, d.notes = slices.Insert(d.slots, place, slot{name, field}), append(d.notes, "added "+name)
	}
	return nil
}

// find returns the place of the nth field of a name, counted from 1, or else the end.
func (d *draft) find(name string, nth uint32) int {
	for i, s := range d.slots {
		if !strings.EqualFold(s.name, name) {
			continue
		}
		if nth <= 1 {
			return i
		}
		nth--
	}
	return len(d.slots)
}

// newField keeps the milter's folds, which a signature may cover. Every further line
// becomes a continuation, so that a value cannot start another field or the body.
func newField(name, value string, leadingSpace bool) (envelope.Field, error) {
	if _, err := envelope.NewField(name, ""); err != nil {
		return envelope.Field{}, err
	}
	if !leadingSpace {
		value = " " + value
	}
	raw := []byte(name + ":")
	for i, line := range strings.Split(value, "\n") {
		line = strings.TrimSuffix(line, "\r")
		switch {
		case strings.ContainsFunc(line, func(r rune) bool { return r < ' ' && r != '\t' || r == 0x7f }):
			return envelope.Field{}, errors.New("its value has a control character")
		case i > 0 && strings.Trim(line, " \t") == "":
			continue
		case i > 0 && line[0] != ' ' && line[0] != '\t':
			line = "\t" + line
		}
		raw = append(append(raw, line...), "\r\n"...)
	}
	return envelope.ParseField(string(raw))
}

func quarantineReason(changes []packet) (reason string, held bool) {
	i := slices.IndexFunc(changes, func(p packet) bool { return p.code == changeQuarantine })
	if i < 0 {
		return "", false
	}
	return cmp.Or(printable(string(changes[i].data)), "the milter gave no reason"), true
}

// printable returns a milter's text as one short line, for events and properties.
func printable(text string) string {
	const maxLength = 500
	words := strings.FieldsFunc(strings.ToValidUTF8(text[:min(len(text), maxLength)], "?"), func(r rune) bool { return !unicode.IsPrint(r) })
	return strings.Join(words, " ")
}
