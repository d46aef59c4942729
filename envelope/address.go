package envelope

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/mailroot/mailroot/internal/charset"
)

const (
	maxAddressLength = 254 // RFC 5321, 4.5.3.1.3, less the brackets
	maxLabelLength   = 63  // RFC 1035, 2.3.4
)

// An Address is a mailbox as SMTP spells it: "user@domain", with no brackets
// and no display name. The empty Address is the null sender.
type Address string

// ParseAddress checks that s is one mailbox (RFC 5321, 4.1.2, with the UTF-8 of
// RFC 6531) of at most 254 bytes. It drops quotes that the local part does not
// need. For the value of a header field, use [ParseAddressList].
func ParseAddress(s string) (Address, error) {
	a, err := parseAddress(s)
	if err != nil {
		return "", fmt.Errorf("invalid address %.300q: %w", s, err)
	}
	return a, nil
}

var (
	errAddressLength = errors.New("it is longer than 254 bytes")
	errAddressForm   = errors.New("it is not of the form user@domain")
	errLocalPart     = errors.New("the part before the @ is malformed")
	errDomain        = errors.New("the domain is malformed")
)

func parseAddress(s string) (Address, error) {
	if len(s) > maxAddressLength {
		return "", errAddressLength
	}
	at := strings.LastIndexByte(s, '@')
	if at <= 0 {
		return "", errAddressForm
	}
	local, domain := s[:at], s[at+1:]
	if !validDomain(domain) {
		return "", errDomain
	}
	if isDotAtom(local) {
		return Address(s), nil
	}
	text, ok := unquote(local)
	if !ok || text == "" || strings.ContainsFunc(text, func(r rune) bool { return r != ' ' && !visible(r) }) {
		return "", errLocalPart
	}
	return Address(quoteLocal(text) + "@" + domain), nil
}

// Local returns the part before the last @, with its quotes if it has any.
func (a Address) Local() string {
	if at := strings.LastIndexByte(string(a), '@'); at >= 0 {
		return string(a[:at])
	}
	return string(a)
}

// Domain returns the part after the last @, in lower case.
func (a Address) Domain() string {
	if at := strings.LastIndexByte(string(a), '@'); at >= 0 {
		return charset.LowerDomain(string(a[at+1:]))
	}
	return ""
}

// Canonical returns a with its domain in lower case. Addresses with the same
// canonical form are the same mailbox. The local part keeps its case, which
// only the mailbox's own server may ignore (RFC 5321, 2.4).
func (a Address) Canonical() Address {
	domain := a.Domain()
	if strings.HasSuffix(string(a), domain) {
		return a
	}
	return Address(a.Local() + "@" + domain)
}

// visible is false for characters that would make two addresses look alike or
// that could break a line, and for bytes that are not UTF-8.
func visible(r rune) bool {
	if r < utf8.RuneSelf {
		return r > ' ' && r < 0x7f
	}
	const nonJoiner, joiner = 0x200c, 0x200d // spelling needs them in Persian and Indic scripts
	return r == nonJoiner || r == joiner || r != utf8.RuneError && unicode.IsPrint(r)
}

func isAlphanumeric(r rune) bool {
	return 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9'
}

func isDotAtom(s string) bool {
	afterDot := true
	for _, r := range s {
		switch {
		case isAlphanumeric(r):
		case r == '.':
			if afterDot {
				return false
			}
		case !visible(r) || strings.ContainsRune(`()<>[]:;@\,"`, r):
			return false
		}
		afterDot = r == '.'
	}
	return !afterDot
}

func validDomain(domain string) bool {
	if literal, ok := strings.CutPrefix(domain, "["); ok {
		literal, closed := strings.CutSuffix(literal, "]")
		tagged := len(literal) > 5 && strings.EqualFold(literal[:5], "IPv6:")
		if tagged {
			literal = literal[5:]
		}
		ip, err := netip.ParseAddr(literal)
		return closed && err == nil && ip.Zone() == "" && ip.Is6() == tagged
	}
	for label := range strings.SplitSeq(domain, ".") {
		if label == "" || label[0] == '-' || label[len(label)-1] == '-' || utf8.RuneCountInString(label) > maxLabelLength {
			return false
		}
		for _, r := range label {
			// RFC 5321 has no underscore, but Windows host names do.
			if !isAlphanumeric(r) && r != '-' && r != '_' && (r < utf8.RuneSelf || !visible(r)) {
				return false
			}
		}
	}
	return true
}

// unquote returns the text of s if s is exactly one quoted string.
func unquote(s string) (string, bool) {
	if len(s) < 2 || s[0] != '"' {
		return "", false
	}
	var text strings.Builder
	for i := 1; i < len(s); i++ {
		switch {
		case s[i] == '"':
			return text.String(), i == len(s)-1
		case s[i] == '\\' && i+1 < len(s):
			i++
		}
		text.WriteByte(s[i])
	}
	return "", false
}

func quoteLocal(text string) string {
	if isDotAtom(text) {
		return text
	}
	return `"` + strings.ReplaceAll(strings.ReplaceAll(text, `\`, `\\`), `"`, `\"`) + `"`
}
