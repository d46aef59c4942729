package rules

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"unicode"
)

// A Rule takes actions on the mail that fits its conditions and none of its exceptions.
type Rule struct {
	// Name is needed, and must be unique. Events show it, and a message remembers by it
	// that the rule was applied.
	Name string
	// Priority orders the rules, 0 first. Equal ones keep the order of the list.
	Priority int

	// When holds the conditions, all of which must be met. With none, all mail fits.
	When Conditions
	// Unless holds the exceptions, any one of which is enough.
	Unless Conditions
	// Then holds the actions.
	Then Actions

	// Disabled rules are checked for mistakes, and never run.
	Disabled bool
	// Test records that the rule matched, and does nothing else.
	Test bool
	// SenderIn says where conditions find the sender. The default is [InHeader].
	SenderIn SenderLocation
	// IfUnreadable says what happens if the answer lies in content that cannot be read.
	IfUnreadable Unreadable
	// DeferOnError defers the message if a custom condition or action fails. By default
	// the failure is recorded and the rule ignored, so that mail keeps moving.
	DeferOnError bool
}

// A SenderLocation is where conditions look for the sender.
type SenderLocation string

// The locations.
const (
	InHeader           SenderLocation = "header" // From and Sender, or the envelope if they hold no address
	InEnvelope         SenderLocation = "envelope"
	InHeaderOrEnvelope SenderLocation = "header-or-envelope"
)

// Unreadable says what a rule does when it needs content that is encrypted, malformed,
// over the size limit or in an unknown format.
//
// The default depends on the actions. It is UnreadableQuarantine for a rule that rejects,
// deletes, redirects, quarantines, disconnects or has a custom action, UnreadableMatch
// for one that protects, and UnreadableIgnore for any other.
type Unreadable string

// The choices. Each leaves an event.
const (
	UnreadableQuarantine Unreadable = "quarantine" // hold the message for a person to judge
	UnreadableMatch      Unreadable = "match"      // take the actions
	UnreadableIgnore     Unreadable = "ignore"     // judge by the content that could be read
)

// A rule is a Rule that is ready to run.
type rule struct {
	Rule
	label        string // for events
	property     string // set on a message once the rule has been applied
	when, unless predicates
	refusal      error // the verdict that ends the message, if the rule has one
	notice       *notice
	summary      string // the names of its actions, for events
}

func compileRule(given Rule, set *ruleSet) (*rule, error) {
	r := &rule{Rule: given, label: fmt.Sprintf("rule %q", given.Name), property: set.name + ".applied." + given.Name}
	const maxName = 128
	if r.Name == "" || len(r.Name) > maxName || strings.ContainsFunc(r.Name, func(c rune) bool { return !unicode.IsPrint(c) }) {
		return nil, fmt.Errorf("give it a Name of 1 to %d bytes of printable text", maxName)
	}
	if r.Priority < 0 {
		return nil, errors.New("the Priority cannot be negative")
	}
	err := errors.Join(
		oneOf("SenderIn", r.SenderIn, InHeader, InEnvelope, InHeaderOrEnvelope),
		oneOf("IfUnreadable", r.IfUnreadable, UnreadableQuarantine, UnreadableMatch, UnreadableIgnore))
	if err != nil {
		return nil, err
	}
	r.SenderIn, r.IfUnreadable = cmp.Or(r.SenderIn, InHeader), cmp.Or(r.IfUnreadable, r.Then.ifUnreadable())
	if r.when, err = compileConditions(r.When, r.SenderIn, &set.index); err != nil {
		return nil, fmt.Errorf("condition %w", err)
	}
	if r.unless, err = compileConditions(r.Unless, r.SenderIn, &set.index); err != nil {
		return nil, fmt.Errorf("exception %w", err)
	}
	return r, r.compileActions(set.name == edgeName)
}

// oneOf checks a setting that may also be empty.
func oneOf[T ~string](setting string, value T, allowed ...T) error {
	for _, choice := range allowed {
		if value == choice || value == "" {
			return nil
		}
	}
	return fmt.Errorf("%s: %.80q is none of %q", setting, value, allowed)
}
