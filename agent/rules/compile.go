package rules

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/mailroot/mailroot/agent/internal/search"
	"github.com/mailroot/mailroot/envelope"
)

// An answer is what a test found.
type answer struct {
	met   bool
	doubt string // if it is not met, why it might be all the same
}

type (
	test          func(*branch) (answer, error)
	recipientTest func(b *branch, i int) (bool, error)
)

// predicates are Conditions, in the order in which they are worth asking.
type predicates struct {
	cheap     []test
	recipient []recipientTest
	costly    []test
}

// A compiler makes predicates, and keeps the first error.
type compiler struct {
	predicates
	index *search.Index
	err   error
}

func (c *compiler) fail(setting string, err error) {
	if err != nil {
		c.err = cmp.Or(c.err, fmt.Errorf("%s: %w", setting, err))
	}
}

func compileConditions(given Conditions, in SenderLocation, index *search.Index) (predicates, error) {
	c := &compiler{index: index}
	c.err = errors.Join(
		oneOf("FromScope", given.FromScope, Internal, External),
		oneOf("SentToScope", given.SentToScope, Internal, External),
		oneOf("WithImportance", given.WithImportance, ImportanceLow, ImportanceNormal, ImportanceHigh))
	c.sender(&given, in)
	c.recipients(&given)
	c.header(&given)
	c.ratings(&given)
	c.content(&given)
	c.custom(&given)
	return c.predicates, c.err
}

// plain adds a cheap test that has no doubts and cannot fail.
func (c *compiler) plain(met func(*branch) bool) {
	c.cheap = append(c.cheap, func(b *branch) (answer, error) { return answer{met: met(b)}, nil })
}

// A matcher looks in a text for any of some words or patterns.
type matcher func(*search.Text) bool

func (match matcher) any(texts []*search.Text) bool { return slices.ContainsFunc(texts, match) }

// matchers returns one matcher for the words and one for the patterns, if there are any.
func (c *compiler) matchers(prefix string, words, patterns []string) (list []matcher) {
	if len(words) > 0 {
		terms, err := c.index.AddWords(words...)
		c.fail(prefix+"ContainsWords", err)
		list = append(list, func(t *search.Text) bool { return t.HasAny(terms) })
	}
	if len(patterns) == 0 {
		return list
	}
	compiled := make([]*search.Pattern, len(patterns))
	for i, source := range patterns {
		var err error
		compiled[i], err = c.index.AddPattern(source)
		c.fail(prefix+"MatchesPatterns", err)
	}
	return append(list, func(t *search.Text) bool {
		return slices.ContainsFunc(compiled, func(p *search.Pattern) bool { return p.Matches(t) })
	})
}

func (c *compiler) header(given *Conditions) {
	c.addressedIn("AnyOfToHeader", given.AnyOfToHeader, "To")
	c.addressedIn("AnyOfCcHeader", given.AnyOfCcHeader, "Cc")
	c.addressedIn("AnyOfToCcHeader", given.AnyOfToCcHeader, "To", "Cc")
	c.field("Subject", c.matchers("Subject", given.SubjectContainsWords, given.SubjectMatchesPatterns))
	for _, name := range slices.Sorted(maps.Keys(given.HeaderContainsWords)) {
		c.field(name, c.matchers("Header", given.HeaderContainsWords[name], nil))
		c.fail("HeaderContainsWords", checkFieldTest(name, given.HeaderContainsWords[name]))
	}
	for _, name := range slices.Sorted(maps.Keys(given.HeaderMatchesPatterns)) {
		c.field(name, c.matchers("Header", nil, given.HeaderMatchesPatterns[name]))
		c.fail("HeaderMatchesPatterns", checkFieldTest(name, given.HeaderMatchesPatterns[name]))
	}
}

func checkFieldTest(name string, values []string) error {
	if len(values) == 0 {
		return fmt.Errorf("there is nothing to look for in %.80q", name)
	}
	_, err := envelope.NewField(name, "")
	return err
}

func (c *compiler) field(name string, matchers []matcher) {
	for _, match := range matchers {
		c.plain(func(b *branch) bool { return match.any(b.fieldTexts(name)) })
	}
}

func (c *compiler) addressedIn(setting string, addresses []envelope.Address, fields ...string) {
	if wanted := c.addresses(setting, addresses); wanted != nil {
		c.plain(func(b *branch) bool {
			return slices.ContainsFunc(fields, func(name string) bool { return slices.ContainsFunc(b.fieldAddresses(name), wanted) })
		})
	}
}

func (c *compiler) ratings(given *Conditions) {
	if given.SCLOver != nil {
		least := *given.SCLOver
		c.fail("SCLOver", checkSCL(least))
		c.plain(func(b *branch) bool {
			level, err := strconv.Atoi(b.m.Message.Header.Get(fieldSCL))
			return err == nil && level >= least
		})
	}
	if wanted := given.WithImportance; wanted != "" {
		c.plain(func(b *branch) bool { return importanceOf(&b.m.Message.Header) == wanted })
	}
}

func checkSCL(level int) error {
	if level < -1 || level > 9 {
		return fmt.Errorf("%d is not from -1 to 9", level)
	}
	return nil
}

func (c *compiler) content(given *Conditions) {
	if least := c.size("MessageSizeOver", given.MessageSizeOver); least > 0 {
		c.plain(func(b *branch) bool { return b.content.size >= least })
	}
	if least := c.size("AttachmentSizeOver", given.AttachmentSizeOver); least > 0 {
		c.costly = append(c.costly, func(b *branch) (answer, error) { return b.content.hasAttachmentOf(least) })
	}
	for _, match := range c.matchers("AttachmentName", nil, given.AttachmentNameMatchesPatterns) {
		c.costly = append(c.costly, func(b *branch) (answer, error) { return b.content.names().search(match) })
	}
	for _, match := range c.matchers("SubjectOrBody", given.SubjectOrBodyContainsWords, given.SubjectOrBodyMatchesPatterns) {
		c.costly = append(c.costly, func(b *branch) (answer, error) {
			if match.any(b.fieldTexts("Subject")) {
				return answer{met: true}, nil
			}
			return b.content.body().search(match)
		})
	}
	for _, match := range c.matchers("Attachment", given.AttachmentContainsWords, given.AttachmentMatchesPatterns) {
		c.costly = append(c.costly, func(b *branch) (answer, error) { return b.content.attachments(b.ctx).search(match) })
	}
}

func (c *compiler) size(setting string, size int64) int64 {
	if size < 0 {
		c.fail(setting, errors.New("a size cannot be negative"))
	}
	return size
}

// A customError is the failure of a host's function, which [Rule.DeferOnError] is about.
type customError struct{ error }

func (e customError) Unwrap() error { return e.error }

func custom(err error) error {
	if err == nil {
		return nil
	}
	return customError{err}
}

var errNilFunction = errors.New("a function is nil")

func (c *compiler) custom(given *Conditions) {
	for _, condition := range given.Custom {
		if condition == nil {
			c.fail("Custom", errNilFunction)
		}
		c.costly = append(c.costly, func(b *branch) (answer, error) {
			met, err := condition(b.ctx, b.m)
			return answer{met: met}, custom(err)
		})
	}
	for _, condition := range given.CustomRecipient {
		if condition == nil {
			c.fail("CustomRecipient", errNilFunction)
		}
		c.recipient = append(c.recipient, func(b *branch, i int) (bool, error) {
			met, err := condition(b.ctx, b.m, b.m.Envelope.Recipients[i])
			return met, custom(err)
		})
	}
}
