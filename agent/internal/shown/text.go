// Package shown turns the source of a text part into what a mail reader shows of it.
package shown

import (
	"strings"

	"github.com/mailroot/mailroot/agent"
)

// Part returns what there is to read in a part whose decoded text is source.
func Part(part *agent.Part, source string) string {
	if strings.EqualFold(part.Param("format"), "flowed") && strings.EqualFold(part.Param("delsp"), "yes") {
		source = strings.NewReplacer(" \r\n", "", " \n", "").Replace(source) // RFC 3676, 4.2
	}
	return Text(part.MediaType(), source)
}

// Text is like [Part], for a source of the given media type.
func Text(mediaType, source string) string {
	switch mediaType {
	case "text/html":
		text, attributes := HTML(source)
		return text + "\n" + attributes
	case "text/calendar", "text/vcard", "text/x-vcard": // RFC 5545, 3.1 and 3.3.11
		source = strings.NewReplacer("\r\n ", "", "\r\n\t", "", "\n ", "", "\n\t", "").Replace(source)
		return strings.NewReplacer(`\\`, `\`, `\n`, "\n", `\N`, "\n", `\,`, ",", `\;`, ";").Replace(source)
	}
	return source
}
