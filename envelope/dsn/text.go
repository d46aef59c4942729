package dsn

import (
	"bytes"
	"fmt"
	"mime/quotedprintable"
	"strings"
	"unicode"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/charset"
	"github.com/mailroot/mailroot/internal/product"
)

// wording is all that differs between the actions.
type wording struct {
	gravity       int
	notify        envelope.Notify
	code          int
	subject, lead string
}

func wordingOf(action Action) (wording, bool) {
	switch action {
	case Failed:
		return wording{5, envelope.NotifyFailure, 550, "Undeliverable",
			"Your message could not be delivered to:"}, true
	case Delayed:
		return wording{4, envelope.NotifyDelay, 450, "Delivery delayed",
			"There is no need to send your message again. It is still on its way to:"}, true
	case Relayed:
		return wording{3, envelope.NotifySuccess, 250, "Relayed",
			"Your message was passed to a system that does not confirm delivery, for:"}, true
	case Expanded:
		return wording{2, envelope.NotifySuccess, 250, "Expanded",
			"Your message was passed on to the members of:"}, true
	case Delivered:
		return wording{1, envelope.NotifySuccess, 250, "Delivered",
			"Your message was delivered to:"}, true
	}
	return wording{}, false
}

// explanation returns the part that people read, as quoted-printable.
func (d *draft) explanation() []byte {
	const maxReason = 2000
	var out bytes.Buffer
	text := quotedprintable.NewWriter(&out)
	fmt.Fprintf(text, "This is the mail system at %s.\r\n", d.hostname)
	var action Action
	for _, o := range d.outcomes {
		if o.Action != action {
			action = o.Action
			w, _ := wordingOf(action)
			fmt.Fprintf(text, "\r\n%s\r\n", w.lead)
		}
		fmt.Fprintf(text, "\r\n  %s\r\n", oneLine(string(o.Recipient.Address), maxAddress))
		if o.Status.Remote != "" && o.Status.Text != "" {
			fmt.Fprintf(text, "    %s said:\r\n", oneLine(o.Status.Remote, maxShortValue))
		}
		if o.Status.Text != "" {
			fmt.Fprintf(text, "    %d %s %s\r\n", o.Status.Code, o.Status.EnhancedCode(), oneLine(o.Status.Text, maxReason))
		}
		if o.Action == Delayed && !o.RetryUntil.IsZero() {
			fmt.Fprintf(text, "    Delivery will be tried until %s.\r\n", product.Date(o.RetryUntil))
		}
	}
	_ = text.Close() // a buffer cannot fail
	return out.Bytes()
}

// oneLine makes text from mail valid UTF-8 that cannot start a line of its own.
func oneLine(text string, limit int) string {
	return strings.TrimSpace(strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, charset.Truncate(charset.Decode("", text), limit)))
}

func asciiLine(text string, limit int) string {
	return strings.Map(func(r rune) rune {
		if r > '~' {
			return '?'
		}
		return r
	}, oneLine(text, limit))
}
