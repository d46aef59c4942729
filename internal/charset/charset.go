// Package charset turns the text of mail into UTF-8 and back.
package charset

import (
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"
)

// Lookup returns the encoding that a MIME charset name stands for, or nil. The
// WHATWG table comes first, since mail readers use it: it reads ISO-8859-1 as
// windows-1252, and knows labels such as ks_c_5601-1987.
func Lookup(name string) encoding.Encoding {
	if e, err := htmlindex.Get(name); err == nil && e != encoding.Replacement {
		return e
	}
	e, _ := ianaindex.MIME.Encoding(strings.TrimSpace(name))
	return e
}

// Decode returns text in the named charset as valid UTF-8. When the charset is
// unknown or ASCII, the text is taken as UTF-8 if it is valid, and as
// windows-1252 if not.
func Decode(name, text string) string {
	var e encoding.Encoding
	if name != "" && !strings.EqualFold(name, "us-ascii") {
		e = Lookup(name)
	}
	if e == nil {
		if utf8.ValidString(text) {
			return text
		}
		e = charmap.Windows1252
	}
	if decoded, err := e.NewDecoder().String(text); err == nil {
		text = decoded
	}
	return strings.ToValidUTF8(text, "\uFFFD")
}

// IsASCII reports whether s has only 7-bit bytes.
func IsASCII[T ~string | ~[]byte](s T) bool {
	for i := range len(s) {
		if s[i] >= utf8.RuneSelf {
			return false
		}
	}
	return true
}

// Truncate cuts s to at most limit bytes, without splitting a UTF-8 character.
func Truncate(s string, limit int) string {
	if len(s) <= limit {
		return s
	}
	for back := 1; back < utf8.UTFMax && limit > 0 && !utf8.RuneStart(s[limit]); back++ {
		limit--
	}
	return s[:limit]
}

// LowerDomain returns a domain in lower case. It keeps the dot of U+0130, as the
// DNS does; strings.ToLower makes that an i, and so one domain of two.
func LowerDomain(domain string) string {
	if !IsASCII(domain) {
		domain = strings.ReplaceAll(domain, "\u0130", "i\u0307")
	}
	return strings.ToLower(domain)
}

// HasPrefixFold reports whether s starts with an ASCII prefix, in any case.
func HasPrefixFold(s, prefix string) bool {
	return len(s) >= len(prefix) && strings.EqualFold(s[:len(prefix)], prefix)
}
