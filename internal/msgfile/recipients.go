package msgfile

import (
	"slices"
	"strings"

	"github.com/mailroot/mailroot/envelope"
)

// A recipientSet remembers who is in the envelope already.
type recipientSet struct {
	few     [8]envelope.Address // most messages need no map
	count   int
	many    map[envelope.Address]bool
	invalid map[string]bool
}

func (s *recipientSet) has(canonical envelope.Address) bool {
	return slices.Contains(s.few[:min(s.count, len(s.few))], canonical) || s.many[canonical]
}

func (s *recipientSet) add(canonical envelope.Address) {
	switch {
	case s.count < len(s.few):
		s.few[s.count] = canonical
	case s.many == nil:
		s.many = map[envelope.Address]bool{canonical: true}
	default:
		s.many[canonical] = true
	}
	s.count++
}

// AddList adds the recipients in the value of To, Cc or Bcc.
func (f *File) AddList(list string) {
	f.Envelope.Recipients = slices.Grow(f.Envelope.Recipients, min(strings.Count(list, "@"), hardRecipients))
	for entry := range envelope.ParseAddressList(list) {
		if entry.Address != "" {
			f.addRecipient(envelope.Recipient{Address: entry.Address})
		} else {
			f.addInvalid(list[entry.Start:entry.End])
		}
	}
}

// HasRecipient reports whether the mailbox is in the envelope.
func (f *File) HasRecipient(a envelope.Address) bool { return f.recipients.has(a.Canonical()) }

// HasRecipients reports whether any were added, valid or not.
func (f *File) HasRecipients() bool { return f.recipientCount() > 0 }

func (f *File) recipientCount() int {
	return len(f.Envelope.Recipients) + len(f.Envelope.InvalidRecipients)
}

func (f *File) recipientsFull() bool {
	return f.recipientCount() > max(f.MaxRecipients, hardRecipients)
}

// addRecipient adds each mailbox once, except that an export's list stands as it
// was: one mailbox may be there for two hops.
func (f *File) addRecipient(r envelope.Recipient) {
	canonical := r.Address.Canonical()
	if f.recipientsFull() || !f.Verbatim && f.recipients.has(canonical) {
		return
	}
	f.recipients.add(canonical)
	f.Envelope.Recipients = append(f.Envelope.Recipients, r)
}

func (f *File) addInvalid(text string) {
	if f.recipientsFull() || f.recipients.invalid[text] {
		return
	}
	if f.recipients.invalid == nil {
		f.recipients.invalid = map[string]bool{}
	}
	f.recipients.invalid[text] = true
	f.Envelope.InvalidRecipients = append(f.Envelope.InvalidRecipients, text)
}
