// Package search finds many words and patterns in a text at once, for the agents that
// judge mail by what it says.
package search

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"
)

// maxIndexSize bounds the automaton, which takes some hundreds of bytes for each byte.
const maxIndexSize = 256 << 10

// An Index finds every word, and the literals that patterns need, in one
// pass over a text. It is an Aho-Corasick automaton that ignores letter case, and takes
// any run of white space for one space. Once it is built, goroutines can share it.
type Index struct {
	terms []term
	ids   map[term]int
	size  int

	control int // the term that any ASCII control character is

	alphabet
	class  [256]uint8 // 0 for a byte that is in no term
	stride int32
	// next has a row of stride cells for each state. A cell holds the offset of a row,
	// with its bits inverted if a term ends there.
	next []int32
	ends [][]int // for each state, the terms that end there
}

type term struct {
	folded string
	whole  bool // it must not be part of a longer word
}

// A Text is a string that the index has read.
type Text struct {
	s     string
	found []uint64 // a bit for each term
}

// Has reports whether the text has a term that AddWords returned.
func (t *Text) Has(id int) bool { return t.found[id/64]&(1<<(id%64)) != 0 }

// HasAny reports whether the text has one of the terms.
func (t *Text) HasAny(terms []int) bool {
	return slices.ContainsFunc(terms, t.Has)
}

// AddWords returns a term for each word or phrase. Those match only as whole words.
func (x *Index) AddWords(words ...string) (terms []int, err error) {
	for _, word := range words {
		if !utf8.ValidString(word) {
			return nil, fmt.Errorf("the word %.40q is not valid UTF-8", word)
		}
		if word = strings.TrimSpace(simplify(clean(word))); word == "" {
			return nil, errors.New("a word is empty")
		}
		terms = append(terms, x.add(word, true))
	}
	return terms, x.checkSize()
}

func (x *Index) checkSize() error {
	if x.size > maxIndexSize {
		return fmt.Errorf("the words and patterns so far hold more than %d bytes of text", maxIndexSize)
	}
	return nil
}

func (x *Index) add(s string, whole bool) int {
	var folded []byte
	for _, c := range []byte(strings.Map(foldRune, fold(s))) {
		if !isSpace(c) {
			folded = append(folded, c)
		} else if len(folded) == 0 || folded[len(folded)-1] != ' ' {
			folded = append(folded, ' ')
		}
	}
	t := term{string(folded), whole}
	if _, known := x.ids[t]; !known {
		if x.ids == nil {
			x.ids = map[term]int{}
		}
		x.ids[t], x.terms, x.size = len(x.terms), append(x.terms, t), x.size+len(folded)
	}
	return x.ids[t]
}

// Build makes the automaton, once every term has been added.
func (x *Index) Build() {
	x.control = x.add("\x00", false)
	x.learnAlphabet()
	x.classify()
	x.next, x.ends = make([]int32, x.stride), [][]int{nil}
	for id, t := range x.terms {
		row := int32(0)
		for _, c := range []byte(t.folded) {
			cell := row + int32(x.class[c])
			if x.next[cell] == 0 {
				x.next[cell] = int32(len(x.next))
				x.next, x.ends = append(x.next, make([]int32, x.stride)...), append(x.ends, nil)
			}
			if row = x.next[cell]; c == ' ' {
				x.next[row+int32(x.class[' '])] = row
			}
		}
		x.ends[row/x.stride] = append(x.ends[row/x.stride], id)
	}
	x.link()
	for cell, row := range x.next {
		if len(x.ends[row/x.stride]) > 0 {
			x.next[cell] = ^row
		}
	}
}

func (x *Index) classify() {
	const controls = 1
	x.stride = controls + 1
	for c := range byte(utf8.RuneSelf) {
		if Invisible(rune(c)) {
			x.class[c] = controls
		}
	}
	for _, t := range x.terms {
		for _, c := range []byte(t.folded) {
			if x.class[c] == 0 {
				x.class[c], x.stride = uint8(x.stride), x.stride+1
			}
		}
	}
	for c := range byte(utf8.RuneSelf) {
		if x.class[c] = x.class[foldRune(rune(c))]; isSpace(c) {
			x.class[c] = x.class[' ']
		}
	}
}

// link fills each empty cell from the state of the longest suffix, shortest states first.
func (x *Index) link() {
	type state struct{ row, suffix int32 }
	for pending := []state{{}}; len(pending) > 0; pending = pending[1:] {
		s := pending[0]
		for class := range x.stride {
			child, fallback := x.next[s.row+class], int32(0)
			if s.row != 0 {
				fallback = x.next[s.suffix+class]
			}
			if child == 0 {
				x.next[s.row+class] = fallback
			} else if child != s.row {
				x.ends[child/x.stride] = slices.Concat(x.ends[child/x.stride], x.ends[fallback/x.stride])
				pending = append(pending, state{child, fallback})
			}
		}
	}
}

// Read finds the terms in s.
func (x *Index) Read(s string) *Text {
	t := &Text{s: strings.ReplaceAll(s, "\r\n", "\n"), found: make([]uint64, len(x.terms)/64+1)}
	folded, simple, isASCII := t.s, true, IsASCII(t.s) // the classes fold ASCII
	if !isASCII {
		t.s, folded, simple = x.prepare(t.s)
	}
	// Both forms count, as simplifying can also join two words.
	if x.scan(t, folded); !simple || t.Has(x.control) {
		if simpler := simplify(t.s); simpler != t.s {
			x.scan(t, fold(simpler))
		}
	} else if !isASCII {
		if closed := closeGaps(folded); len(closed) < len(folded) {
			x.scan(t, closed)
		}
	}
	return t
}

func (x *Index) scan(t *Text, folded string) {
	next, row := x.next, int32(0)
	for i := range len(folded) {
		if row = next[row+int32(x.class[folded[i]])]; row >= 0 {
			continue
		}
		row = ^row
		for _, id := range x.ends[row/x.stride] {
			if !t.Has(id) && x.terms[id].standsAt(folded, i+1) {
				t.found[id/64] |= 1 << (id % 64)
			}
		}
	}
}

// standsAt checks the neighbours of a term that ends at the given offset.
func (t term) standsAt(s string, end int) bool {
	if !t.whole {
		return true
	}
	start := end
	for i := len(t.folded) - 1; i >= 0; i-- {
		for start--; t.folded[i] == ' ' && isSpace(s[start-1]); {
			start--
		}
	}
	return !joined(s[:start], s[start:]) && !joined(s[:end], s[end:])
}
