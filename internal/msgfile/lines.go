package msgfile

import (
	"fmt"
	"slices"
	"strings"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/charset"
	"github.com/mailroot/mailroot/internal/esmtp"
)

// The names of the envelope lines.
const (
	XSender        = "X-Sender"
	XReceiver      = "X-Receiver"
	XCreatedBy     = "X-CreatedBy"
	XHeloDomain    = "X-HeloDomain"
	XSource        = "X-Source"
	XSourceIP      = "X-SourceIPAddress"
	XMessageProps  = "X-ExtendedMessageProps"
	XExtendedProps = "X-ExtendedProps" // Exchange 2016's name for XMessageProps
	XLegacyExch50  = "X-LegacyExch50"
	XEnd           = "X-EndOfInjectedXHeaders"
	XFormat        = "X-Mailroot-Format"
	XEnvelope      = "X-Mailroot-Envelope"
)

// FormatVersion is the value of XFormat. Raise it only for a change that an
// older reader would get wrong.
const FormatVersion = "1"

// A Line is an envelope line and its place in the file.
type Line struct {
	envelope.Field
	Number int
}

func isEnvelopeLine(field envelope.Field) bool {
	return slices.ContainsFunc([]string{XReceiver, XSender, XCreatedBy, XHeloDomain, XSource, XSourceIP, XMessageProps,
		XExtendedProps, XLegacyExch50, XEnd, XFormat, XEnvelope}, field.Is) || charset.HasPrefixFold(field.Name(), "X-MessageSnapshot-")
}

// sortFields parts the envelope lines from the message's own fields. They stand
// in the run of X- fields at the top, and above the end marker if there is one.
func (f *File) sortFields() error {
	// The spare room is for the fields that Finish adds.
	f.Fields = make([]envelope.Field, 0, strings.Count(f.head.text, "\n")+4)
	number, leading, marked := f.head.firstLine, true, false
	for field := range f.header.Fields() {
		extension := charset.HasPrefixFold(field.Name(), "X-")
		leading = leading && extension
		switch {
		case marked || !extension:
			f.Fields = append(f.Fields, field)
		case leading && isEnvelopeLine(field):
			f.Lines, marked = append(f.Lines, Line{field, number}), field.Is(XEnd)
		case field.Is(XReceiver):
			f.Strays = append(f.Strays, Line{field, number})
		case !field.Is(XFormat) && !field.Is(XEnvelope):
			f.Fields = append(f.Fields, field)
		}
		number += strings.Count(field.Raw(), "\n")
	}
	return f.checkFormat()
}

func isCredential(field envelope.Field) bool {
	return field.Is("X-AuthLogin") || field.Is("X-AuthPassword")
}

func (f *File) checkFormat() error {
	for _, line := range f.Lines {
		if !line.Is(XFormat) {
			continue
		}
		if line.Value() != FormatVersion {
			return f.Refuse(line.Number, XFormat, Malformed(fmt.Sprintf(
				"This export is in format %.20q, and this release reads format %s: use a newer release", line.Value(), FormatVersion)))
		}
		f.Export = true
	}
	return nil
}

// checkObligations refuses an export that awaits something such as encryption, if
// that mark is not being restored: the message would leave without it.
func (f *File) checkObligations() error {
	const obligation = "property.mailroot.require."
	for _, line := range f.Lines {
		if !f.Verbatim && line.Is(XEnvelope) && strings.HasPrefix(line.Value(), obligation) {
			return f.Refuse(line.Number, XEnvelope, Malformed("This export must meet an agent, such as encryption, before it may leave: "+
				"put it in a Replay directory that trusts the creator mailroot"))
		}
	}
	return nil
}

func (f *File) dialect() esmtp.Dialect {
	if f.Export {
		return esmtp.Stored
	}
	return esmtp.Lenient
}

// ReadSender sets the envelope's sender and MAIL parameters from the X-Sender
// lines, and reports whether there was one. Lines that hold no address are
// returned for the parser to judge.
func (f *File) ReadSender() (ok bool, unusable []Line, err error) {
	for _, line := range f.Lines {
		if !line.Is(XSender) {
			continue
		}
		p := parsePath(line.Value())
		if p.null {
			p.addresses = []envelope.Address{""}
		}
		switch {
		case len(p.addresses) == 0:
			unusable = append(unusable, line)
		case len(p.addresses) > 1 || ok && p.addresses[0].Canonical() != f.Envelope.Sender.Canonical():
			f.Envelope.Sender = ""
			return false, nil, f.Refuse(line.Number, XSender, BadSender("The envelope lines name more than one sender: keep one"))
		case !ok:
			ok, f.Envelope.Sender = true, p.addresses[0]
			f.warnOfParam(line, f.dialect().ReadMail(f.Envelope, p.params))
		}
	}
	return ok, unusable, nil
}

// ReadReceivers adds the recipients that the X-Receiver lines name, and reports
// whether they name any, valid or not.
func (f *File) ReadReceivers() bool {
	for _, line := range f.Lines {
		if !line.Is(XReceiver) {
			continue
		}
		p := parsePath(line.Value())
		var r envelope.Recipient
		f.warnOfParam(line, f.dialect().ReadRcpt(&r, p.params))
		for _, r.Address = range p.addresses {
			f.addRecipient(r)
			r.Params = nil // opaque data describes one recipient
		}
		for _, text := range p.invalid {
			f.addInvalid(text)
		}
	}
	return f.HasRecipients()
}

func (f *File) warnOfParam(line Line, err error) {
	if err != nil {
		f.Warn(line.Number, fmt.Sprintf("%s: a parameter is ignored: %v", line.Name(), err))
	}
}
