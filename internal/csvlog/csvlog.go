// Package csvlog writes the lines of logs in Exchange's CSV form. Whatever a cell
// holds, it stays one cell on one line, and is inert in a terminal and a spreadsheet.
package csvlog

import (
	"fmt"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/mailroot/mailroot/internal/product"
)

// AppendPreamble appends the comment lines that open a log. The fields are the
// names of its columns, with commas between them.
func AppendPreamble(out []byte, logType string, now time.Time, fields string) []byte {
	out = fmt.Appendf(out, "#Software: %s\r\n#Version: %s\r\n#Log-Type: %s\r\n#Date: ", product.Name, product.Version, logType)
	return fmt.Appendf(appendTime(out, now), "\r\n#Fields: %s\r\n", fields)
}

// AppendRow appends a line that has the time in its first cell.
//
// Characters that do not print are written as Go spells them, such as \x1b or \u202e.
// An apostrophe goes before anything that a spreadsheet would take for a formula.
func AppendRow(out []byte, t time.Time, cells ...string) []byte {
	out = appendTime(out, t)
	for _, cell := range cells {
		out = appendCell(append(out, ','), cell)
	}
	return append(out, "\r\n"...)
}

func appendTime(out []byte, t time.Time) []byte {
	return t.UTC().AppendFormat(out, "2006-01-02T15:04:05.000Z")
}

func appendCell(out []byte, text string) []byte {
	if text == "+" || text == "-" { // the protocol log's connect and close, and no formula
		return append(out, text...)
	}
	quoted := strings.ContainsAny(text, `,"`)
	if quoted {
		out = append(out, '"')
	}
	atStart := true
	for text != "" {
		r, size := utf8.DecodeRuneInString(text)
		if atStart && strings.ContainsRune("=+-@＝＋－＠", r) {
			out = append(out, '\'')
		}
		// Where the decimal mark is a comma, spreadsheets split lines at semicolons.
		atStart = r == ';' || atStart && (r == ' ' || r == '"')
		out, text = appendCharacter(out, r, text[:size]), text[size:]
	}
	if quoted {
		out = append(out, '"')
	}
	return out
}

func appendCharacter(out []byte, r rune, encoded string) []byte {
	switch {
	case r == '"':
		return append(out, `""`...)
	case len(encoded) == 1 && (r < ' ' || r > '~'):
		return fmt.Appendf(out, `\x%02x`, encoded[0])
	case unicode.IsGraphic(r):
		return append(out, encoded...)
	case r > 0xffff:
		return fmt.Appendf(out, `\U%08x`, r)
	}
	return fmt.Appendf(out, `\u%04x`, r)
}
