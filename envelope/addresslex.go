package envelope

import (
	"strings"
	"unicode/utf8"
)

// A token is one lexical unit of an address list (RFC 5322, 3.2). Its kind is
// one of the constants below, or the special character itself.
type token struct {
	kind       byte
	start, end int
}

const (
	tokenEnd     = 0
	tokenAtom    = 'a' // dots included
	tokenQuoted  = 'q'
	tokenLiteral = 'l'
)

// maxOpaqueRun bounds the look-ahead for the end of an encoded word, a domain
// literal or an ISO 2022 run, which keeps lexing linear.
const maxOpaqueRun = 256

// An addressLexer splits an address list into tokens, dropping comments and
// white space. A quote or parenthesis that never closes is an ordinary
// character, so that it cannot swallow the recipients after it.
type addressLexer struct {
	text string
	pos  int

	legacyBytes     bool // the text is not UTF-8
	unclosedQuote   bool
	unclosedComment bool
}

func newAddressLexer(text string) addressLexer {
	return addressLexer{text: text, legacyBytes: !utf8.ValidString(text)}
}

func (l *addressLexer) next() token {
	l.skipSpaceAndComments()
	start := l.pos
	if start == len(l.text) {
		return token{tokenEnd, start, start}
	}
	kind, end := l.text[start], start+1
	switch kind {
	case '<', '>', ',', ';', ':', '@':
	case '"':
		kind, end = l.quoted(start)
	case '[':
		kind, end = l.literal(start)
	default:
		kind, end = tokenAtom, l.atomEnd(start)
	}
	l.pos = end
	return token{kind, start, end}
}

func (l *addressLexer) skipSpaceAndComments() {
	for l.pos < len(l.text) {
		switch l.text[l.pos] {
		case ' ', '\t', '\r', '\n':
			l.pos++
		case '(':
			if !l.skipComment() {
				return
			}
		default:
			return
		}
	}
}

func (l *addressLexer) skipComment() bool {
	depth := 0
	for i := l.pos; i < len(l.text) && !l.unclosedComment; i = l.step(i) {
		switch l.text[i] {
		case '(':
			depth++
		case ')':
			if depth--; depth == 0 {
				l.pos = i + 1
				return true
			}
		}
	}
	l.unclosedComment = true
	return false
}

func (l *addressLexer) quoted(start int) (kind byte, end int) {
	for i := start + 1; i < len(l.text) && !l.unclosedQuote; i = l.step(i) {
		if l.text[i] == '"' {
			return tokenQuoted, i + 1
		}
	}
	l.unclosedQuote = true
	return tokenAtom, start + 1
}

// step moves past one character, quoted pair or ISO 2022 run.
func (l *addressLexer) step(i int) int {
	if l.text[i] == '\\' && !l.trailByte(i) {
		return i + 2
	}
	return i + max(1, l.shiftedRun(i))
}

// trailByte reports whether the byte at i may be the second half of a
// character in Shift JIS, Big5 or GBK, which reuse \, @ and [ for that.
func (l *addressLexer) trailByte(i int) bool {
	return l.legacyBytes && i > 0 && l.text[i-1] >= utf8.RuneSelf
}

func (l *addressLexer) ahead(i int) string {
	return l.text[i:min(len(l.text), i+maxOpaqueRun)]
}

func (l *addressLexer) literal(start int) (kind byte, end int) {
	ahead := l.ahead(start + 1)
	if n := strings.IndexAny(ahead, "[]<>,;@\""); n >= 0 && ahead[n] == ']' {
		return tokenLiteral, start + n + 2
	}
	return tokenAtom, start + 1
}

func (l *addressLexer) atomEnd(start int) int {
	i := start
	for i < len(l.text) {
		switch l.text[i] {
		case '=':
			i += max(1, l.encodedWord(i))
			continue
		case 0x1b:
			i += max(1, l.shiftedRun(i))
			continue
		case ' ', '\t', '\r', '\n', '<', '>', ',', ';', ':', '@', '"', '(', '[':
			if i > start {
				return i
			}
		}
		i++
	}
	return i
}

// encodedWord returns the length of the RFC 2047 word at i, or 0. Careless
// encoders leave commas and quotes in them.
func (l *addressLexer) encodedWord(i int) int {
	rest, ok := strings.CutPrefix(l.ahead(i), "=?")
	if !ok {
		return 0
	}
	n := strings.IndexByte(rest, '?')
	if n < 1 || len(rest) < n+3 || rest[n+2] != '?' {
		return 0
	}
	end := strings.Index(rest[n+3:], "?=")
	if end < 0 || strings.ContainsAny(rest[:n+3+end], " \t\r\n<>@") {
		return 0
	}
	return len("=?") + n + 3 + end + len("?=")
}

// shiftedRun returns the length of the raw ISO-2022-JP text at i, or 0. Its
// bytes look like ASCII punctuation.
func (l *addressLexer) shiftedRun(i int) int {
	if !strings.HasPrefix(l.text[i:], "\x1b$") {
		return 0
	}
	ahead := l.ahead(i)
	if end := strings.Index(ahead, "\x1b("); end >= 0 && end+3 <= len(ahead) {
		return end + 3
	}
	return 0
}
