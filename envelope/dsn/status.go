package dsn

import (
	"bytes"
	"cmp"
	"fmt"
	"strings"

	"github.com/mailroot/mailroot/internal/charset"
	"github.com/mailroot/mailroot/internal/product"
)

// Limits on text from mail, which keep every line within 998 bytes.
const (
	maxShortValue = 255
	maxAddress    = 900
)

// writeStatus writes the part that programs read (RFC 3464, 2). It is all ASCII.
func (d *draft) writeStatus(out *bytes.Buffer) error {
	var perMessage fieldList
	if d.env.EnvID != "" {
		perMessage.add("Original-Envelope-Id", asciiLine(d.env.EnvID, maxShortValue))
	}
	perMessage.add("Reporting-MTA", "dns; "+d.hostname)
	groups := []fieldList{perMessage}
	for _, o := range d.outcomes {
		groups = append(groups, perRecipient(o))
	}
	for i, group := range groups {
		if group.err != nil {
			return group.err
		}
		if i > 0 {
			out.WriteString("\r\n")
		}
		for _, f := range group.fields {
			out.WriteString(f.Raw())
		}
	}
	return nil
}

func perRecipient(o Outcome) fieldList {
	var l fieldList
	if original := o.Recipient.Original; original.Address != "" {
		l.add("Original-Recipient", typedAddress(cmp.Or(original.Type, "rfc822"), original.Address))
	}
	l.add("Final-Recipient", typedAddress("rfc822", string(o.Recipient.Address)))
	l.add("Action", string(o.Action))
	l.add("Status", string(o.Status.EnhancedCode()))
	if o.Status.Remote != "" {
		l.add("Remote-MTA", "dns; "+asciiLine(o.Status.Remote, maxShortValue))
	}
	if o.Status.Text != "" {
		l.add("Diagnostic-Code", "smtp; "+o.Status.Reply())
	}
	if o.Action == Delayed && !o.RetryUntil.IsZero() {
		l.add("Will-Retry-Until", product.Date(o.RetryUntil))
	}
	return l
}

// typedAddress escapes a non-ASCII address as RFC 6533, 3 does, so that the
// report can travel where the original could not.
func typedAddress(addressType, address string) string {
	const maxType = 40
	address = oneLine(address, maxAddress)
	if charset.IsASCII(address) {
		return asciiLine(addressType, maxType) + "; " + address
	}
	var escaped strings.Builder
	for _, r := range address {
		if escaped.Len() >= maxAddress {
			break
		}
		if r > '~' || strings.ContainsRune(` \+=`, r) {
			fmt.Fprintf(&escaped, `\x{%02X}`, r)
		} else {
			escaped.WriteRune(r)
		}
	}
	return "utf-8; " + escaped.String()
}
