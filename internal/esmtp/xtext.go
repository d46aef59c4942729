// Package esmtp reads and writes the parameters of MAIL and RCPT, on the wire
// and in the envelope lines of a file.
package esmtp

import (
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

const upperHex = "0123456789ABCDEF"

// EncodeXtext returns any bytes as xtext (RFC 3461, 4).
func EncodeXtext(s string) string { return string(appendXtext(nil, s)) }

func appendXtext(out []byte, s string) []byte {
	for i := range len(s) {
		if c := s[i]; isXchar(c) {
			out = append(out, c)
		} else {
			out = append(out, '+', upperHex[c>>4], upperHex[c&0xf])
		}
	}
	return out
}

// DecodeXtext undoes [EncodeXtext]. The result may hold any byte.
func DecodeXtext(s string) (decoded string, ok bool) {
	out := make([]byte, 0, len(s))
	for i := 0; i < len(s); i++ {
		if isXchar(s[i]) {
			out = append(out, s[i])
			continue
		}
		if s[i] != '+' || i+2 >= len(s) {
			return "", false
		}
		high, low := strings.IndexByte(upperHex, s[i+1]), strings.IndexByte(upperHex, s[i+2])
		if high < 0 || low < 0 {
			return "", false
		}
		out = append(out, byte(high<<4|low))
		i += 2
	}
	return string(out), true
}

func isXchar(c byte) bool { return c > ' ' && c <= '~' && c != '+' && c != '=' }

// EncodeUTF8Address returns an address of the utf-8 type in its 7-bit form,
// which any server with DSN takes (RFC 6533, 3).
func EncodeUTF8Address(s string) string {
	var out []byte
	for _, r := range s {
		if r < utf8.RuneSelf && r != '\\' && isXchar(byte(r)) {
			out = append(out, byte(r))
		} else {
			out = fmt.Appendf(out, `\x{%02X}`, r)
		}
	}
	return string(out)
}

// decodeUTF8Address reads any of the three forms of RFC 6533, 3.
func decodeUTF8Address(s string) (decoded string, ok bool) {
	var out []byte
	for {
		plain, rest, found := strings.Cut(s, `\x{`)
		if out = append(out, plain...); !found {
			return string(out), utf8.Valid(out)
		}
		digits, rest, closed := strings.Cut(rest, "}")
		point, err := strconv.ParseUint(digits, 16, 21)
		if !closed || err != nil || !utf8.ValidRune(rune(point)) {
			return "", false
		}
		out, s = utf8.AppendRune(out, rune(point)), rest
	}
}

// isPrintableASCII is what RFC 3461, 4.2 and 4.4 ask of a decoded value.
func isPrintableASCII(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r < ' ' || r > '~' })
}

func isText(s string) bool {
	return utf8.ValidString(s) && !strings.ContainsFunc(s, unicode.IsControl)
}
