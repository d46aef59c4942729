package dkim

import "strings"

// The results of RFC 8601, 2.7.1.
const (
	resultNone      = "none"
	resultPass      = "pass"
	resultFail      = "fail"
	resultPolicy    = "policy"
	resultTempError = "temperror"
	resultPermError = "permerror"
)

// A result is the verdict on one signature. The last three fields are the sender's text.
type result struct {
	value, reason               string
	domain, selector, signature string
}

// String leaves out any text that could pass for another result.
func (r result) String() string {
	const signaturePrefix = 8 // RFC 6008, 4
	text := "dkim=" + r.value
	if r.reason != "" && consistsOf(r.reason, " ,-") {
		text += ` reason="` + r.reason + `"`
	}
	if isDNSName(r.domain) {
		text += " header.d=" + r.domain
	}
	if isDNSName(r.selector) {
		text += " header.s=" + r.selector
	}
	if prefix := r.signature[:min(len(r.signature), signaturePrefix)]; prefix != "" && consistsOf(prefix, "+/") {
		text += ` header.b="` + prefix + `"`
	}
	return text
}

// bearsName reports whether some reader could take name for the authserv-id of an
// Authentication-Results value (RFC 8601, 2.2). Readers are lax, so it takes whatever
// comes before the first semicolon, both with its comments and without.
func bearsName(value, name string) bool {
	for _, text := range []string{value, withoutComments(value, " "), withoutComments(value, "")} {
		id, _, _ := strings.Cut(strings.TrimLeft(text, "; \t"), ";")
		words := strings.FieldsFunc(strings.ReplaceAll(id, `\`, ""), func(r rune) bool { return !consistsOf(string(r), "-_.") })
		if len(words) > 0 && strings.EqualFold(strings.TrimRight(words[0], "."), name) {
			return true
		}
	}
	return false
}

// withoutComments replaces each comment, which may nest (RFC 5322, 3.2.2).
func withoutComments(value, replacement string) string {
	var out strings.Builder
	depth := 0
	for i := 0; i < len(value); i++ {
		switch c := value[i]; {
		case c == '(':
			depth++
		case depth == 0:
			out.WriteByte(c)
		case c == '\\':
			i++
		case c == ')':
			if depth--; depth == 0 {
				out.WriteString(replacement)
			}
		}
	}
	return out.String()
}
