package filter

import (
	"fmt"
	"mime"
	"slices"
	"strings"
	"unicode"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/internal/search"
	"github.com/mailroot/mailroot/envelope"
)

// strip puts a note in the place of each offending part of root, which are the parts of m.
func strip(m *agent.Mail, root *agent.Part, offences []offence) error {
	faults := map[*agent.Part]*fault{}
	for _, o := range offences {
		faults[o.part] = o.fault
	}
	read := slices.Collect(root.All())
	err := m.EditParts(func(root *agent.Part) error {
		parts := slices.Collect(root.All()) // the same tree again, so in the same order
		unsigned := map[*agent.Part]bool{}
		for i, part := range parts {
			if fault := faults[read[i]]; fault != nil {
				if err := replace(part, fault, unsigned); err != nil {
					return err
				}
			}
		}
		return nil
	})
	if err != nil {
		// It would fail the same way on every retry.
		return because(fmt.Sprintf("%s, and it could not be stripped (%v)", offences[0].fault, err),
			agent.Reject(550, "5.7.1", "The message has an attachment that is not allowed"))
	}
	for _, o := range offences {
		reason := o.fault.String()
		if len(signedAround(o.part)) > 0 {
			reason += "; the signature was removed with it"
		}
		m.Record(string(ActionStrip), reason)
	}
	return nil
}

func replace(part *agent.Part, fault *fault, unsigned map[*agent.Part]bool) error {
	note := "The mail system removed an attachment from this message:\r\n" + fault.String() + ".\r\n"
	signed := signedAround(part)
	if len(signed) > 0 {
		note += "The message was signed. The signature no longer fitted, and was removed too.\r\n"
	}
	name := "" // a message that was nothing but the file gets the note as its text
	if part.Parent() != nil {
		name = noteName(part.Filename())
	}
	if err := part.Replace("text/plain; charset=utf-8", name, envelope.NewBody([]byte(note))); err != nil {
		return err
	}
	for _, outer := range signed {
		if !unsigned[outer] {
			unsigned[outer] = true
			if err := unsign(outer); err != nil {
				return err
			}
		}
	}
	return nil
}

func signedAround(part *agent.Part) (signed []*agent.Part) {
	for outer := part.Parent(); outer != nil; outer = outer.Parent() {
		if outer.MediaType() == "multipart/signed" {
			signed = append(signed, outer)
		}
	}
	return signed
}

// unsign makes signed mail plain (RFC 1847, 2.1). With a broken signature it would look
// forged, and some readers would not show it.
func unsign(signed *agent.Part) error {
	header := signed.Header()
	if err := header.Set("Content-Type", mime.FormatMediaType("multipart/mixed", map[string]string{"boundary": signed.Param("boundary")})); err != nil {
		return err
	}
	for _, member := range signed.Children()[1:] {
		if strings.HasSuffix(member.MediaType(), "-signature") {
			if err := member.Remove(); err != nil {
				return err
			}
		}
	}
	return signed.SetHeader(header)
}

// noteName returns a name that shows the old one, and that no reader takes for anything
// but text.
func noteName(old string) string {
	name := strings.Map(func(r rune) rune {
		if r == '.' || r == '-' || (unicode.IsLetter(r) || unicode.IsDigit(r)) && !search.Invisible(r) {
			return r
		}
		return '_'
	}, fmt.Sprintf("%.60s", old[strings.LastIndexAny(old, `/\`)+1:]))
	if name = strings.Trim(name, "."); name == "" {
		name = "attachment"
	}
	return name + ".txt"
}
