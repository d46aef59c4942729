package filter

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"math"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"github.com/mailroot/mailroot/agent"
)

const (
	maxPhrases      = 800
	maxPhraseLength = 256
)

// phrases is a tree of words, so the time for a text does not grow with their number.
type phrases struct {
	next map[string]*phrases
	finding
}

// A finding holds the first phrase of each kind, as it was written.
type finding struct{ allow, block string }

func newPhrases(allow, block []string) (*phrases, error) {
	if n := len(allow) + len(block); n > maxPhrases {
		return nil, fmt.Errorf("there are %d AllowPhrases and BlockPhrases, and the limit is %d", n, maxPhrases)
	}
	root := &phrases{}
	for i, phrase := range allow {
		if err := root.add(phrase, finding{allow: phrase}); err != nil {
			return nil, fmt.Errorf("%s[%d]: %w", "AllowPhrases", i, err)
		}
	}
	for i, phrase := range block {
		if err := root.add(phrase, finding{block: phrase}); err != nil {
			return nil, fmt.Errorf("%s[%d]: %w", "BlockPhrases", i, err)
		}
	}
	return root, nil
}

func (p *phrases) add(phrase string, as finding) error {
	if utf8.RuneCountInString(phrase) > maxPhraseLength {
		return fmt.Errorf("%.40q is longer than %d characters", phrase, maxPhraseLength)
	}
	node := p
	for word := range words(phrase) {
		if node.next == nil {
			node.next = map[string]*phrases{}
		}
		if node.next[string(word)] == nil {
			node.next[string(word)] = &phrases{}
		}
		node = node.next[string(word)]
	}
	if node == p {
		return fmt.Errorf("%q is blank", phrase)
	}
	node.merge(as)
	return nil
}

func (f *finding) merge(other finding) {
	f.allow, f.block = cmp.Or(f.allow, other.allow), cmp.Or(f.block, other.block)
}

// search reads the subjects and text parts of m and of the messages attached to it.
func (p *phrases) search(ctx context.Context, m *agent.Mail) (found finding, err error) {
	if p.next == nil {
		return finding{}, nil
	}
	root, err := m.Parts()
	if err != nil {
		return finding{}, err
	}
	for part := range root.All() {
		for field := range part.Header().Fields() {
			if field.Is("Subject") {
				found.merge(p.find(field.Text()))
			}
		}
		// A reader may show a part that it cannot make sense of as text.
		if !strings.HasPrefix(part.MediaType(), "text/") && (part.Err() == nil || len(part.Children()) > 0) {
			continue
		}
		text, _, err := part.Text(math.MaxInt) // MaxScanSize bounds it
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return finding{}, fmt.Errorf("read the text: %w", err)
		}
		if part.MediaType() == "text/html" {
			text = htmlText(text)
		}
		found.merge(p.find(text))
	}
	return found, nil
}

func (p *phrases) find(text string) (found finding) {
	var begun []*phrases // the phrases that the last words are the start of
	for word := range words(text) {
		begun = append(begun, p)
		going := begun[:0]
		for _, node := range begun {
			if node = node.next[string(word)]; node != nil {
				found.merge(node.finding)
				going = append(going, node)
			}
		}
		begun = going
	}
	return found
}

// words yields the words of text in a folded form, each good until the next. A
// punctuation mark is a word, and so is each character of a script without spaces.
func words(text string) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		word := make([]byte, 0, 64)
		flush := func() bool {
			done := word
			word = word[:0]
			return len(done) == 0 || yield(done)
		}
		for r := range foldedRunes(text) {
			if joinsWord(r) {
				word = utf8.AppendRune(word, r)
				continue
			}
			if !flush() || !unicode.IsSpace(r) && !yield(utf8.AppendRune(word, r)) {
				return
			}
		}
		flush()
	}
}

func joinsWord(r rune) bool {
	if r < utf8.RuneSelf {
		return 'a' <= r && r <= 'z' || '0' <= r && r <= '9'
	}
	return unicode.In(r, unicode.Letter, unicode.Digit, unicode.Mark) &&
		!unicode.In(r, unicode.Han, unicode.Hiragana, unicode.Katakana, unicode.Thai, unicode.Lao, unicode.Khmer, unicode.Myanmar)
}

// foldedRunes yields text in one letter case, with the plain forms of wide and styled
// letters, and without the characters that do not show.
func foldedRunes(text string) iter.Seq[rune] {
	return func(yield func(rune) bool) {
		if norm.NFKC.QuickSpanString(text) == len(text) { // as most text is
			for _, r := range text {
				if !fold(r, yield) {
					return
				}
			}
			return
		}
		var segments norm.Iter // a copy of the whole could be eleven times as long
		for segments.InitString(norm.NFKC, text); !segments.Done(); {
			for _, r := range string(segments.Next()) {
				if !fold(r, yield) {
					return
				}
			}
		}
	}
}

func fold(r rune, yield func(rune) bool) bool {
	if ' ' <= r && r < 'A' || 'Z' < r && r <= '~' {
		return yield(r)
	}
	if r = unicode.ToLower(unicode.ToUpper(r)); r == 'ß' {
		if r = 's'; !yield(r) { // in capitals it is SS
			return false
		}
	}
	return invisible(r) || yield(r)
}

func invisible(r rune) bool {
	if unicode.IsControl(r) {
		return !unicode.IsSpace(r)
	}
	return r >= utf8.RuneSelf && unicode.In(r, unicode.Cf, unicode.Variation_Selector, unicode.Other_Default_Ignorable_Code_Point)
}
