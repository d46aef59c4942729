package downgrade

import (
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/charset"
	"github.com/mailroot/mailroot/internal/mimepart"
)

// A syntax is a kind of field. It decides where encoded words may stand (RFC 2047, 5).
type syntax int

const (
	freeText syntax = iota
	addresses
	phrases
	parameters
	tokens // identifiers, URLs and trace data, for programs to read
)

func syntaxOf(name string) syntax {
	switch name = strings.TrimPrefix(strings.ToLower(name), "resent-"); name {
	case "from", "sender", "reply-to", "to", "cc", "bcc", "disposition-notification-to", "return-receipt-to",
		"mail-followup-to", "mail-reply-to", "errors-to":
		return addresses
	case "keywords", "list-id":
		return phrases
	case "content-type", "content-disposition", "content-transfer-encoding":
		return parameters
	case "message-id", "in-reply-to", "references", "content-id", "content-location", "content-language",
		"mime-version", "date", "received", "received-spf", "return-path", "delivered-to",
		"authentication-results", "dkim-signature", "autocrypt", "face", "thread-index":
		return tokens
	}
	if strings.HasPrefix(name, "list-") || strings.HasPrefix(name, "arc-") {
		return tokens
	}
	return freeText
}

// toASCII converts a value in UTF-8. If that was guessed from other bytes, then
// what looks like a non-ASCII address never was a valid one, and is kept as text.
func (s syntax) toASCII(value string, guessed bool) (string, error) {
	switch s {
	case addresses:
		return encodeAddresses(value, guessed)
	case phrases:
		return encodeRuns(value, encodePhrase), nil
	case parameters:
		return encodeRuns(encodeParams(value, func(written string) bool { return !charset.IsASCII(written) }), blankOut), nil
	case tokens:
		return encodeRuns(value, percentEncode), nil
	}
	return encodeText(value), nil
}

// loosen returns a value that means the same and has more places to fold at.
func (s syntax) loosen(value string) string {
	switch s {
	case addresses, phrases:
		return separate(value, ",>")
	case parameters:
		return separate(encodeParams(value, func(written string) bool { return len(written) > maxLine/2 }), ";")
	case tokens:
		return separate(value, ">")
	}
	return encodeText(value)
}

// separate puts a space after each of the marks that stands outside quotes.
func separate(value, marks string) string {
	var out strings.Builder
	for i := 0; i < len(value); {
		end := unitEnd(value, i)
		out.WriteString(value[i:end])
		if strings.IndexByte(marks, value[i]) >= 0 && !strings.HasPrefix(value[end:], ",") {
			out.WriteByte(' ')
		}
		i = end
	}
	return out.String()
}

func encodeText(text string) string { return charset.EncodeHeader(charset.DecodeHeader(text)) }

func encodeAddresses(list string, guessed bool) (string, error) {
	var out strings.Builder
	copied := 0
	for entry := range envelope.ParseAddressList(list) {
		if entry.Address == "" {
			continue
		}
		written := list[entry.Start:entry.End]
		if !charset.IsASCII(written) {
			converted, err := Address(entry.Address)
			if err != nil && guessed {
				converted = envelope.Address(percentEncode(string(entry.Address)))
			} else if err != nil {
				return "", err
			}
			written = string(converted)
		}
		out.WriteString(encodeRuns(list[copied:entry.Start], encodePhrase) + written)
		copied = entry.End
	}
	return out.String() + encodeRuns(list[copied:], encodePhrase), nil
}

// encodeRuns converts the non-ASCII comments of a structured value, and hands
// encode each non-ASCII run between comments and punctuation.
func encodeRuns(value string, encode func(string) string) string {
	var out strings.Builder
	start := 0
	flush := func(end int) {
		run := value[start:end]
		if !charset.IsASCII(run) {
			run = encode(run)
		}
		out.WriteString(run)
	}
	for i := 0; i < len(value); {
		end := unitEnd(value, i)
		if unit := value[i:end]; strings.IndexByte("(<>,;:", unit[0]) >= 0 {
			flush(i)
			if !charset.IsASCII(unit) {
				unit = "(" + encodeText(unescape(strings.TrimSuffix(unit[1:], ")"), false)) + ")"
			}
			out.WriteString(unit)
			start = end
		}
		i = end
	}
	flush(len(value))
	return out.String()
}

// unitEnd returns the end of the quoted string, comment or single byte at start.
func unitEnd(value string, start int) int {
	quoted := value[start] == '"'
	if !quoted && value[start] != '(' {
		return start + 1
	}
	for i, depth := start+1, 1; i < len(value); i++ {
		switch c := value[i]; {
		case c == '\\':
			i++
		case c == '(' && !quoted:
			depth++
		case c == ')' && !quoted, c == '"' && quoted:
			if depth--; depth == 0 {
				return i + 1
			}
		}
	}
	return len(value)
}

func unescape(text string, dropQuotes bool) string {
	var out strings.Builder
	for i := 0; i < len(text); i++ {
		if text[i] == '\\' && i+1 < len(text) {
			i++
		} else if text[i] == '"' && dropQuotes {
			continue
		}
		out.WriteByte(text[i])
	}
	return out.String()
}

// encodePhrase sets the words apart, as they may not touch punctuation.
func encodePhrase(phrase string) string {
	return " " + encodeText(unescape(strings.Trim(phrase, " \t"), true)) + " "
}

// percentEncode keeps an identifier or a URL well formed, and gives the same
// result wherever it is quoted, so that threads hold together.
func percentEncode(text string) string {
	var out []byte
	for _, c := range []byte(text) {
		if c < utf8.RuneSelf {
			out = append(out, c)
		} else {
			out = fmt.Appendf(out, "%%%02X", c)
		}
	}
	return string(out)
}

// blankOut is for stray characters, which must not join the word before them.
func blankOut(text string) string {
	return strings.Map(func(r rune) rune {
		if r >= utf8.RuneSelf {
			return ' '
		}
		return r
	}, text)
}

// encodeParams writes the unfit parameters as RFC 2231 does.
func encodeParams(value string, unfit func(written string) bool) string {
	const maxRewrites = 16 // each costs a pass over the value
	_, params := mimepart.SplitParams(value)
	done := map[string]bool{}
	out := value
	for _, p := range params {
		name := p.BaseName()
		if done[name] || len(done) == maxRewrites || !unfit(value[p.Start:p.End]) {
			continue
		}
		done[name] = true
		text := mimepart.ParamValue(params, name)
		if name != "boundary" {
			text = charset.DecodeHeader(text)
		}
		out = mimepart.WithParam(out, name, text)
	}
	return out
}
