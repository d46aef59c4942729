package search

import (
	"errors"
	"fmt"
	"regexp"
	"regexp/syntax"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// A Pattern is a regular expression, with what any match must have. Package regexp takes
// tens of nanoseconds a byte, so it is given only the stretches that could match.
type Pattern struct {
	re *regexp.Regexp
	// needs holds sets of terms. The text has one from each.
	needs [][]int
	// A match has only bytes of the alphabet, at least length of them, and among those
	// at least so many digits.
	alphabet       [256]bool
	length, digits int
}

// AddPattern compiles a regular expression that ignores case, and has ^ and $ at each line.
func (x *Index) AddPattern(source string) (*Pattern, error) {
	if source == "" {
		return nil, errors.New("a pattern is empty")
	}
	tree, err := syntax.Parse(source, syntax.Perl&^syntax.OneLine|syntax.FoldCase)
	if err != nil {
		return nil, fmt.Errorf("the pattern %.200q: %w", source, err)
	}
	p := &Pattern{}
	if p.re, err = regexp.Compile("(?im)" + source); err != nil {
		return nil, fmt.Errorf("the pattern %.200q: %w", source, err)
	}
	p.length, p.digits = p.measure(tree)
	for _, choices := range literals(tree) {
		terms := make([]int, len(choices))
		for i, literal := range choices {
			terms[i] = x.add(literal, false)
		}
		p.needs = append(p.needs, terms)
	}
	return p, x.checkSize()
}

// Matches reports whether p matches in a text that its index has read.
func (p *Pattern) Matches(t *Text) bool {
	for _, terms := range p.needs {
		if !t.HasAny(terms) {
			return false
		}
	}
	s := t.s
	if p.length == 0 {
		return p.re.MatchString(s)
	}
	for start := 0; start+p.length <= len(s); {
		// Reading a stretch from its end lets one stray byte rule out all of it.
		i := start + p.length - 1
		for i >= start && p.alphabet[s[i]] {
			i--
		}
		if i >= start {
			start = i + 1
			continue
		}
		end := start + p.length
		for end < len(s) && p.alphabet[s[end]] {
			end++
		}
		// The byte on each side cannot be part of a match, and gives \b, ^ and $ their due.
		if hasDigits(s[start:end], p.digits) && p.re.MatchString(s[max(start-1, 0):min(end+1, len(s))]) {
			return true
		}
		start = end + 1
	}
	return false
}

func hasDigits(s string, count int) bool {
	for i := 0; i < len(s) && count > 0; i++ {
		if '0' <= s[i] && s[i] <= '9' {
			count--
		}
	}
	return count == 0
}

// measure adds to the alphabet, and returns the fewest bytes and digits that re matches.
func (p *Pattern) measure(re *syntax.Regexp) (length, digits int) {
	switch re.Op {
	case syntax.OpLiteral:
		for _, r := range re.Rune {
			digits += p.allow(r, r)
			for other := unicode.SimpleFold(r); other != r; other = unicode.SimpleFold(other) {
				p.allow(other, other)
			}
		}
		return len(re.Rune), digits
	case syntax.OpCharClass:
		return 1, p.allow(re.Rune...)
	case syntax.OpAnyCharNotNL:
		return 1, p.allow(0, '\n'-1, '\n'+1, unicode.MaxRune)
	case syntax.OpAnyChar:
		return 1, p.allow(0, unicode.MaxRune)
	}
	for i, sub := range re.Sub {
		if l, d := p.measure(sub); re.Op == syntax.OpAlternate && i > 0 {
			length, digits = min(length, l), min(digits, d)
		} else {
			length, digits = length+l, digits+d
		}
	}
	return length * leastRepeats(re), digits * leastRepeats(re)
}

// allow adds ranges, given as pairs, to the alphabet. It returns 1 if all are digits.
func (p *Pattern) allow(ranges ...rune) (digits int) {
	digits = 1
	for pair := range slices.Chunk(ranges, 2) {
		first, last := pair[0], pair[1]
		if first < '0' || last > '9' {
			digits = 0
		}
		// Case folding puts the Kelvin sign in [a-z], which must not let all of Japanese in.
		const fewRunes = 256
		if last-first > fewRunes || first <= utf8.RuneError && utf8.RuneError <= last {
			for c := min(first, utf8.RuneSelf); c <= 0xff; c++ {
				p.alphabet[c] = true
			}
			continue
		}
		for r := first; r <= last; r++ {
			for _, c := range []byte(string(r)) {
				p.alphabet[c] = true
			}
		}
	}
	return digits
}

func leastRepeats(re *syntax.Regexp) int {
	switch re.Op {
	case syntax.OpStar, syntax.OpQuest:
		return 0
	case syntax.OpRepeat:
		return re.Min
	}
	return 1
}

// literals returns sets of strings, such that any match of re holds one from each.
func literals(re *syntax.Regexp) (sets [][]string) {
	switch {
	case re.Op == syntax.OpLiteral && isTelling(string(re.Rune)):
		return [][]string{{string(re.Rune)}}
	case re.Op == syntax.OpAlternate:
		var choices []string
		for _, sub := range re.Sub {
			own := literals(sub)
			if len(own) == 0 {
				return nil
			}
			choices = append(choices, slices.MaxFunc(own, func(a, b []string) int { return shortest(a) - shortest(b) })...)
		}
		return [][]string{choices}
	case leastRepeats(re) > 0:
		for _, sub := range re.Sub {
			sets = append(sets, literals(sub)...)
		}
	}
	return sets
}

// isTelling is false for a literal that nearly every text has many times over.
func isTelling(literal string) bool {
	return len(literal) > 1 || !inWord(rune(literal[0])) && strings.Trim(literal, " \t\r\n.,") != ""
}

func shortest(list []string) int {
	return len(slices.MinFunc(list, func(a, b string) int { return len(a) - len(b) }))
}
