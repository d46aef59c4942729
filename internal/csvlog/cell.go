package csvlog

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"strings"
)

// formulaSigns are those that appendCell puts an apostrophe before.
const formulaSigns = "=+-@＝＋－＠"

// needsCare is 1 for each byte that keeps a cell from being copied as it is.
var needsCare = func() (table [256]uint8) {
	for b := range table {
		if b < ' ' || b > '~' || b == ',' || b == '"' {
			table[b] = 1
		}
	}
	return table
}()

// AppendCell adds one cell to a row, escaped as by [AppendRow]. It is quick on
// plain text.
func AppendCell(out []byte, text string) []byte {
	if out = append(out, ','); text == "" {
		return out
	}
	if isPlain(text) {
		return append(out, text...)
	}
	return appendCell(out, text)
}

func isPlain(text string) bool {
	var care uint8
	rest := text
	for ; len(rest) >= 4; rest = rest[4:] {
		care |= needsCare[rest[0]] | needsCare[rest[1]] | needsCare[rest[2]] | needsCare[rest[3]]
	}
	for i := range len(rest) {
		care |= needsCare[rest[i]]
	}
	for care == 0 && text != "" {
		switch text[0] {
		case ' ', '=', '+', '-', '@':
			return false
		}
		_, text, _ = strings.Cut(text, ";")
	}
	return care == 0
}

// Split appends the cells of a line to cells, each still escaped.
func Split(cells [][]byte, line []byte) [][]byte {
	start, quoted := 0, false
	for at := 0; at < len(line); at += 8 { // a search splits millions of lines
		word := wordAt(line[at:])
		for marks := marksOf(word, ',') | marksOf(word, '"'); marks != 0; marks &= marks - 1 {
			if i := at + bits.TrailingZeros64(marks)/8; line[i] == '"' {
				quoted = !quoted
			} else if !quoted {
				cells, start = append(cells, line[start:i]), i+1
			}
		}
	}
	return append(cells, line[start:])
}

// wordAt returns the first eight bytes, filled out with zeros.
func wordAt(text []byte) uint64 {
	if len(text) < 8 {
		var padded [8]byte
		copy(padded[:], text)
		text = padded[:]
	}
	return binary.LittleEndian.Uint64(text)
}

// marksOf sets the top bit of each byte of word that equals b, and no other.
func marksOf(word uint64, b byte) uint64 {
	const ones, low = 0x0101010101010101, 0x7f7f7f7f7f7f7f7f
	word ^= ones * uint64(b)
	return ^(word&low + low | word | low)
}

// Text returns what a cell holds, without its quotes or the apostrophes that guard
// formulas. Characters that do not print stay spelt out, except the two joiners,
// which emoji and several scripts need.
func Text(cell []byte) string {
	if len(cell) >= 2 && cell[0] == '"' {
		cell = bytes.ReplaceAll(cell[1:len(cell)-1], []byte(`""`), []byte(`"`))
	}
	text := string(cell)
	if strings.Contains(text, `\u200`) {
		text = strings.ReplaceAll(strings.ReplaceAll(text, `\u200c`, "\u200c"), `\u200d`, "\u200d")
	}
	if !strings.Contains(text, "'") {
		return text
	}
	parts := strings.Split(text, ";")
	for i, part := range parts {
		before, after, _ := strings.Cut(part, "'")
		if strings.Trim(before, ` "`) == "" && strings.IndexAny(after, formulaSigns) == 0 {
			parts[i] = before + after
		}
	}
	return strings.Join(parts, ";")
}
