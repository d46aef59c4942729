package mimepart

import (
	"bytes"
	"encoding/base64"
	"strings"

	"github.com/mailroot/mailroot/envelope"
)

// An Encoding is the value of Content-Transfer-Encoding, in lower case.
type Encoding string

// The encodings of RFC 2045, 6.1. A part that names none is in SevenBit.
const (
	SevenBit        Encoding = "7bit"
	EightBit        Encoding = "8bit"
	Binary          Encoding = "binary"
	Base64          Encoding = "base64"
	QuotedPrintable Encoding = "quoted-printable"
)

const (
	encodedLineLength = 76 // RFC 2045, 6.7 and 6.8
	base64Alphabet    = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/"
	hexDigits         = "0123456789ABCDEF"
)

func parseEncoding(value string) (_ Encoding, known bool) {
	word, _ := SplitParams(value)
	switch word {
	case "7bit", "7-bit", "7bits":
		return SevenBit, true
	case "8bit", "8-bit", "8bits":
		return EightBit, true
	case "binary", "base64", "quoted-printable":
		return Encoding(word), true
	}
	if strings.Trim(value, `"; `) == "" {
		return SevenBit, true
	}
	return Encoding(strings.ToLower(value)), false
}

// IsIdentity reports whether content in this encoding stands as it is.
func (e Encoding) IsIdentity() bool { return e == SevenBit || e == EightBit || e == Binary }

func (e Encoding) decoder() codec {
	switch e {
	case Base64:
		return decodeBase64
	case QuotedPrintable:
		return decodeQuotedPrintable
	}
	return nil
}

// Encode returns content in Base64 or QuotedPrintable, which decodes to the same
// bytes and has no line that a boundary could match. Any other encoding leaves it
// as it is. The content is read once to measure the result, and again whenever
// that is read.
//
// The result ends in CRLF unless it is empty, so that nothing added by SMTP
// becomes content.
func (e Encoding) Encode(content envelope.Body) (envelope.Body, error) {
	switch e {
	case Base64:
		return recode(content, encodeBase64)
	case QuotedPrintable:
		return recode(content, encodeQuotedPrintable)
	}
	return content, nil
}

func encodeBase64(out, chunk []byte, _ int, last bool) ([]byte, int, int) {
	const perLine = encodedLineLength / 4 * 3
	used := 0
	for used < len(chunk) && (last || used+perLine <= len(chunk)) {
		line := chunk[used:min(used+perLine, len(chunk))]
		out = append(base64.StdEncoding.AppendEncode(out, line), "\r\n"...)
		used += len(line)
	}
	return out, used, 0
}

// decodeBase64 ignores what is not in the alphabet (RFC 2045, 6.8) and goes on
// after padding. Its state is the bits left over, under a leading 1.
func decodeBase64(out, chunk []byte, state int, _ bool) ([]byte, int, int) {
	var values [256]byte // one more than each character's value
	for i := range len(base64Alphabet) {
		values[base64Alphabet[i]] = byte(i + 1)
	}
	bits := max(state, 1)
	for _, c := range chunk {
		if values[c] == 0 {
			if c == '=' {
				bits = 1
			}
			continue
		}
		switch bits = bits<<6 | int(values[c]-1); {
		case bits >= 1<<12:
			out, bits = append(out, byte(bits>>4)), 1<<4|bits&15
		case bits >= 1<<10:
			out, bits = append(out, byte(bits>>2)), 1<<2|bits&3
		case bits >= 1<<8:
			out, bits = append(out, byte(bits)), 1
		}
	}
	return out, len(chunk), bits
}

// encodeQuotedPrintable keeps only CRLF as a line break. Its state is the column.
func encodeQuotedPrintable(out, chunk []byte, column int, last bool) ([]byte, int, int) {
	i := 0
	for ; i < len(chunk) && (last || i < len(chunk)-2); i++ {
		c, rest := chunk[i], chunk[i+1:]
		if c == '\r' && len(rest) > 0 && rest[0] == '\n' {
			out, column, i = append(out, "\r\n"...), 0, i+1
			continue
		}
		literal := c > ' ' && c <= '~' && c != '=' || (c == ' ' || c == '\t') && !bytes.HasPrefix(rest, []byte("\r\n"))
		if column+1 >= encodedLineLength || !literal && column+3 >= encodedLineLength {
			out, column = append(out, "=\r\n"...), 0
		}
		if literal && (column > 0 || !bytes.HasPrefix(chunk[i:], []byte("--"))) {
			out, column = append(out, c), column+1
		} else {
			out, column = append(out, '=', hexDigits[c>>4], hexDigits[c&15]), column+3
		}
	}
	if last && column > 0 {
		out = append(out, "=\r\n"...)
	}
	return out, i, column
}

// decodeQuotedPrintable keeps an equals sign that starts no escape (RFC 2045, 6.7).
func decodeQuotedPrintable(out, chunk []byte, _ int, last bool) ([]byte, int, int) {
	const lookahead = 1 << 10 // no line that SMTP allows has more trailing space
	i := 0
	for i < len(chunk) && (last || i < len(chunk)-lookahead) {
		c := chunk[i]
		if c != '=' && (c != ' ' && c != '\t' || i+1 < len(chunk) && chunk[i+1] > ' ') {
			out, i = append(out, c), i+1
			continue
		}
		if c == '=' && i+2 < len(chunk) {
			if octet, ok := unhex(chunk[i+1], chunk[i+2]); ok {
				out, i = append(out, octet), i+3
				continue
			}
		}
		rest := bytes.TrimLeft(chunk[i+1:], " \t")
		end := len(chunk) - len(rest)
		if len(rest) == 0 && !last || len(rest) > 0 && rest[0] != '\r' && rest[0] != '\n' {
			out = append(out, chunk[i:end]...)
		} else if c == '=' { // a soft line break
			end = len(chunk) - len(bytes.TrimPrefix(bytes.TrimPrefix(rest, []byte("\r")), []byte("\n")))
		}
		i = end
	}
	return out, i, 0
}

func unhex(high, low byte) (octet byte, ok bool) {
	for _, c := range [...]byte{high, low} {
		switch lower := c | 0x20; {
		case '0' <= c && c <= '9':
			octet = octet<<4 | (c - '0')
		case 'a' <= lower && lower <= 'f':
			octet = octet<<4 | (lower - 'a' + 10)
		default:
			return 0, false
		}
	}
	return octet, true
}
