package msgfile

import (
	"strings"

	"github.com/mailroot/mailroot/envelope"
)

// A path is the value of X-Sender or X-Receiver.
type path struct {
	addresses []envelope.Address
	invalid   []string
	null      bool
	params    string
}

func parsePath(value string) path {
	if p, ok := parseNamedPath(value); ok {
		return p
	}
	list, params := cutParams(value)
	p := path{params: params, null: strings.Trim(list, "<> ") == "" && strings.Contains(list, "<")}
	if address, ok := bracketed(list); ok {
		p.addresses = []envelope.Address{address}
		return p
	}
	for entry := range envelope.ParseAddressList(list) {
		if entry.Address != "" {
			p.addresses = append(p.addresses, entry.Address)
		} else {
			p.invalid = append(p.invalid, list[entry.Start:entry.End])
		}
	}
	return p
}

// parseNamedPath reads `"Name" <address>` as .NET writes it, without escaping the
// quotes in the name. Whoever chose the name must not choose a recipient, so only
// the last address counts. Any that the name seems to list are reported as invalid.
func parseNamedPath(value string) (p path, ok bool) {
	nameEnd := strings.LastIndex(value, `" <`) + 1
	if nameEnd == 0 || value[0] != '"' {
		return path{}, false
	}
	list, params := cutParams(value[nameEnd+1:])
	address, ok := bracketed(list)
	if !ok {
		return path{}, false
	}
	p = path{addresses: []envelope.Address{address}, params: params}
	for entry := range envelope.ParseAddressList(value[:nameEnd]) {
		if entry.Address == "" {
			continue
		}
		if separator := strings.LastIndexAny(value[entry.End:nameEnd], ",;"); separator >= 0 {
			p.invalid = []string{value[:entry.End+separator]}
		}
		break
	}
	return p, true
}

func bracketed(s string) (envelope.Address, bool) {
	if len(s) < 2 || s[0] != '<' || s[len(s)-1] != '>' {
		return "", false
	}
	address, err := envelope.ParseAddress(s[1 : len(s)-1])
	return address, err == nil
}

// cutParams cuts value before the first parameter that follows an address.
func cutParams(value string) (list, params string) {
	var quoted, afterAddress bool
	var last byte // that is not a space
	for i := 0; i < len(value); i++ {
		c := value[i]
		switch {
		case quoted && c == '\\':
			i++
		case c == '"':
			quoted = !quoted
		case quoted:
		case c == '@' || c == '>':
			afterAddress = true
		case c == ',' || c == '<':
			afterAddress = false
		case afterAddress && !isSpace(c) && (isSpace(value[i-1]) || last == '>') && startsParam(value[i:], last == '>'):
			return strings.TrimRight(value[:i], " \t;"), value[i:]
		}
		if !isSpace(c) {
			last = c
		}
	}
	return value, ""
}

// startsParam takes a word without a value for a parameter only after a bracket,
// where it cannot be part of a name.
func startsParam(s string, afterBracket bool) bool {
	end := 0
	for end < len(s) && (isLetter(s[end]) || isDigit(s[end]) || s[end] == '-') {
		end++
	}
	if end < len(s) && !isSpace(s[end]) {
		return end > 0 && s[end] == '='
	}
	return afterBracket || strings.EqualFold(s[:end], "SMTPUTF8")
}

func isLetter(c byte) bool { return 'a' <= c|0x20 && c|0x20 <= 'z' }

func isDigit(c byte) bool { return '0' <= c && c <= '9' }
