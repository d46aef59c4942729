package filter

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"strings"
	"unicode/utf8"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/internal/search"
	"github.com/mailroot/mailroot/agent/internal/shown"
)

const (
	maxPhrases      = 800
	maxPhraseLength = 256
)

// phrases holds the allow phrases and then the block phrases.
type phrases struct {
	index   search.Index
	written []string
	terms   []int // for each phrase
	allowed int   // how many are allow phrases
}

// A finding holds the first phrase of each kind, as it was written.
type finding struct{ allow, block string }

func newPhrases(allow, block []string) (*phrases, error) {
	if n := len(allow) + len(block); n > maxPhrases {
		return nil, fmt.Errorf("there are %d AllowPhrases and BlockPhrases, and the limit is %d", n, maxPhrases)
	}
	p := &phrases{allowed: len(allow)}
	if err := errors.Join(p.add("AllowPhrases", allow), p.add("BlockPhrases", block)); err != nil {
		return nil, err
	}
	p.index.Build()
	return p, nil
}

func (p *phrases) add(setting string, list []string) error {
	for i, phrase := range list {
		if utf8.RuneCountInString(phrase) > maxPhraseLength {
			return fmt.Errorf("%s[%d]: %.40q is longer than %d characters", setting, i, phrase, maxPhraseLength)
		}
		terms, err := p.index.AddWords(phrase)
		if err != nil {
			return fmt.Errorf("%s[%d]: %w", setting, i, err)
		}
		p.written, p.terms = append(p.written, phrase), append(p.terms, terms...)
	}
	return nil
}

// search reads the subjects and text parts of m and of the messages attached to it.
func (p *phrases) search(ctx context.Context, m *agent.Mail) (found finding, err error) {
	if len(p.terms) == 0 {
		return finding{}, nil
	}
	root, err := m.Parts()
	if err != nil {
		return finding{}, err
	}
	for part := range root.All() {
		for field := range part.Header().Fields() {
			if field.Is("Subject") {
				p.find(field.Text(), &found)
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
		p.find(shown.Part(part, text), &found)
	}
	return found, nil
}

func (p *phrases) find(s string, found *finding) {
	text := p.index.Read(s)
	for i, term := range p.terms {
		switch {
		case !text.Has(term):
		case i < p.allowed:
			found.allow = cmp.Or(found.allow, p.written[i])
		default:
			found.block = cmp.Or(found.block, p.written[i])
		}
	}
}
