package search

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
	return unicode.In(r, unicode.L, unicode.N, unicode.M) && !unspaced(r)
}

// isCommonCJK is true for the bulk of Chinese and Japanese text, which has one form and no
// case, and so is spared the tables.
func isCommonCJK(r rune) bool {
	return 0x4e00 <= r && r <= 0x9fff || 'ぁ' <= r && r <= 'ゖ' || 'ァ' <= r && r <= 'ヺ' || r == 'ー'
}

func isCJKStop(r rune) bool { return r == '、' || r == '。' }

func unspaced(r rune) bool {
	return isCommonCJK(r) || r >= utf8.RuneSelf &&
		unicode.In(r, unicode.Han, unicode.Hiragana, unicode.Katakana, unicode.Lm, unicode.Thai, unicode.Lao, unicode.Khmer, unicode.Myanmar)
}

// Invisible reports whether r takes no room in a text.
func Invisible(r rune) bool {
	if unicode.IsControl(r) {
		return !unicode.IsSpace(r)
	}
	return r >= utf8.RuneSelf && !isCommonCJK(r) && unicode.In(r, unicode.Cf, unicode.Variation_Selector, unicode.Other_Default_Ignorable_Code_Point)
}

// clean removes differences that a reader cannot see: characters without width, unusual
// spaces, and the ways to compose an accent.
func clean(s string) string {
	return norm.NFC.String(mapNonASCII(s, func(r rune) rune {
		switch {
		case Invisible(r):
			return -1
		case unicode.IsSpace(r):
			return ' '
		}
		return r
	}))
}

// simplify goes further than clean, for words but not for patterns. It gives wide and styled
// letters their usual form, and drops control characters, and the line breaks that wrapping
// puts into scripts without spaces.
func simplify(s string) string {
	var out strings.Builder
	out.Grow(len(s))
	last, gap := rune(0), false
	for _, r := range s {
		if space := !isCommonCJK(r) && unicode.IsSpace(r); space || Invisible(r) {
			gap = gap || space
			continue
		}
		if gap && (!unspaced(last) || !unspaced(r)) {
			out.WriteByte(' ')
		}
		if last, gap = r, false; r < utf8.RuneSelf || isCommonCJK(r) || isCJKStop(r) {
			out.WriteRune(r)
		} else {
			out.WriteString(usualForm(r))
		}
	}
	return norm.NFC.String(out.String())
}

// closeGaps drops the ASCII white space between common CJK letters.
func closeGaps(s string) string {
	var out strings.Builder
	copied := 0
	for start := 1; start < len(s); start++ {
		if s[start] > ' ' || s[start-1] < utf8.RuneSelf {
			continue
		}
		end := start
		for end < len(s) && isSpace(s[end]) {
			end++
		}
		const firstCJKByte = 0xe3
		if end > start && end < len(s) && s[end] >= firstCJKByte {
			before, _ := utf8.DecodeLastRuneInString(s[:start])
			if after, _ := utf8.DecodeRuneInString(s[end:]); isCommonCJK(before) && isCommonCJK(after) {
				out.WriteString(s[copied:start])
				copied = end
			}
		}
		start = end
	}
	if copied == 0 {
		return s
	}
	return out.String() + s[copied:]
}

// usualForm leaves alone a sign that stands for several letters, such as a trade mark,
// and so keeps a text from growing more than threefold.
func usualForm(r rune) string {
	given := string(r)
	usual := norm.NFKC.String(given)
	if len(usual) > 3*len(given) || unicode.IsSymbol(r) && utf8.RuneCountInString(usual) > 1 {
		return given
	}
	return usual
}

// An alphabet holds the folded form of each common letter and sign that clean and simplify
// leave alone, and 0 for any other. Looking these up is several times faster than either.
type alphabet struct{ folds [0x2100]uint16 }

func (a *alphabet) learnAlphabet() {
	for r := range rune(len(a.folds)) {
		if s := string(r); clean(s) == s && usualForm(r) == s && !unspaced(r) && norm.NFC.PropertiesString(s).BoundaryBefore() {
			a.folds[r] = uint16(foldRune(r))
		}
	}
}

// prepare returns s cleaned, and that with all but its ASCII folded. If simple is set,
// simplify would only drop its ASCII control characters and close its gaps.
func (a *alphabet) prepare(s string) (cleaned, folded string, simple bool) {
	out := make([]byte, 0, len(s))
	for i := 0; i < len(s); {
		if s[i] < utf8.RuneSelf {
			n := asciiLength(s[i:])
			out, i = append(out, s[i:i+n]...), i+n
			continue
		}
		r, size := utf8.DecodeRuneInString(s[i:])
		if isCommonCJK(r) || isCJKStop(r) {
			out, i = append(out, s[i], s[i+1], s[i+2]), i+size
			continue
		}
		if int(r) >= len(a.folds) || a.folds[r] == 0 {
			cleaned = clean(s)
			return cleaned, fold(cleaned), false
		}
		out, i = utf8.AppendRune(out, rune(a.folds[r])), i+size
	}
	return s, spellOut(string(out)), true
}

// fold folds all but the ASCII in s.
func fold(s string) string { return spellOut(mapNonASCII(s, foldRune)) }

// spellOut writes the sharp s as it is in capitals.
func spellOut(s string) string { return strings.ReplaceAll(s, "ß", "SS") }

// mapNonASCII is like [strings.Map], but passes over ASCII and common CJK.
func mapNonASCII(s string, mapping func(rune) rune) string {
	var out strings.Builder
	copied := 0
	for i := 0; i < len(s); {
		if s[i] < utf8.RuneSelf {
			i += asciiLength(s[i:])
			continue
		}
		r, size := utf8.DecodeRuneInString(s[i:])
		if isCommonCJK(r) {
			i += size
			continue
		}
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

// foldRune returns the same rune for all that a pattern takes as cases of one letter,
// and for the Turkish i and the signs that an editor puts in place of typed ones.
func foldRune(r rune) rune {
	switch r {
	case '‘', '’':
		return '\''
	case '“', '”':
		return '"'
	case '\u2010', '\u2011':
		return '-'
	}
	least := r
	for other := unicode.SimpleFold(r); other != r; other = unicode.SimpleFold(other) {
		least = min(least, other)
	}
	return unicode.ToUpper(unicode.ToLower(least))
}

func isSpace(c byte) bool { return c == ' ' || '\t' <= c && c <= '\r' }

// IsASCII reports whether s has only 7-bit bytes.
func IsASCII(s string) bool { return asciiLength(s) == len(s) }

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
