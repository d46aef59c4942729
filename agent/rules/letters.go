package rules

import (
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
)

// joined reports whether a word runs on from the left string into the right one.
func joined(left, right string) bool {
	last, _ := utf8.DecodeLastRuneInString(left)
	first, _ := utf8.DecodeRuneInString(right)
	return inWord(last) && inWord(first)
}

// inWord is false for the scripts that put no space between words.
func inWord(r rune) bool {
	if r < utf8.RuneSelf {
		return unicode.IsLetter(r) || unicode.IsDigit(r)
	}
	return unicode.In(r, unicode.L, unicode.N, unicode.M) &&
		!unicode.In(r, unicode.Han, unicode.Hiragana, unicode.Katakana, unicode.Lm, unicode.Thai, unicode.Lao, unicode.Khmer, unicode.Myanmar)
}

// clean removes differences that a reader cannot see: characters without width, unusual
// spaces, and the ways to compose an accent.
func clean(s string) string {
	return norm.NFC.String(mapNonASCII(s, func(r rune) rune {
		switch {
		case unicode.Is(unicode.Cf, r):
			return -1
		case unicode.IsSpace(r):
			return ' '
		}
		return r
	}))
}

// An alphabet holds the folded form of each common letter and sign that clean leaves
// alone, and 0 for any other. Looking these up is several times faster than cleaning.
type alphabet struct{ folds [0x2100]uint16 }

func (a *alphabet) learnAlphabet() {
	for r := range rune(len(a.folds)) {
		if s := string(r); clean(s) == s && norm.NFC.PropertiesString(s).BoundaryBefore() {
			a.folds[r] = uint16(foldRune(r))
		}
	}
}

// prepare returns s cleaned, and that with all but its ASCII folded.
func (a *alphabet) prepare(s string) (cleaned, folded string) {
	out := make([]byte, 0, len(s))
	for i := 0; i < len(s); {
		if s[i] < utf8.RuneSelf {
			n := asciiLength(s[i:])
			out, i = append(out, s[i:i+n]...), i+n
			continue
		}
		r, size := utf8.DecodeRuneInString(s[i:])
		if int(r) >= len(a.folds) || a.folds[r] == 0 {
			cleaned = clean(s)
			return cleaned, mapNonASCII(cleaned, foldRune)
		}
		out, i = utf8.AppendRune(out, rune(a.folds[r])), i+size
	}
	return s, string(out)
}

// mapNonASCII is like [strings.Map], but passes over ASCII, which is most of most mail.
func mapNonASCII(s string, mapping func(rune) rune) string {
	var out strings.Builder
	copied := 0
	for i := 0; i < len(s); {
		if s[i] < utf8.RuneSelf {
			i += asciiLength(s[i:])
			continue
		}
		r, size := utf8.DecodeRuneInString(s[i:])
		if mapped := mapping(r); mapped != r {
			if copied == 0 {
				out.Grow(len(s))
			}
			if out.WriteString(s[copied:i]); mapped >= 0 {
				out.WriteRune(mapped)
			}
			copied = i + size
		}
		i += size
	}
	if copied == 0 {
		return s
	}
	out.WriteString(s[copied:])
	return out.String()
}

// foldRune returns the same rune for all that a pattern takes as cases of one letter.
func foldRune(r rune) rune {
	least := r
	for other := unicode.SimpleFold(r); other != r; other = unicode.SimpleFold(other) {
		least = min(least, other)
	}
	return least
}

func isSpace(c byte) bool { return c == ' ' || '\t' <= c && c <= '\r' }

func isASCII(s string) bool { return asciiLength(s) == len(s) }

func asciiLength(s string) int {
	rest := s
	for len(rest) >= 8 && rest[0]|rest[1]|rest[2]|rest[3]|rest[4]|rest[5]|rest[6]|rest[7] < utf8.RuneSelf {
		rest = rest[8:]
	}
	for rest != "" && rest[0] < utf8.RuneSelf {
		rest = rest[1:]
	}
	return len(s) - len(rest)
}
