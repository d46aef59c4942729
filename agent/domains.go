package agent

import (
	"fmt"
	"iter"
	"strings"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/charset"
	"github.com/mailroot/mailroot/internal/punycode"
)

// domainKey returns the one form that all spellings of a domain share.
func domainKey(domain string) string {
	domain = charset.LowerDomain(domain)
	if ascii, err := punycode.Domain(domain); err == nil {
		return ascii
	}
	return domain
}

// fold returns the form in which addresses are equal whatever their case and spelling.
func fold(address envelope.Address) envelope.Address {
	if charset.IsASCII(address) {
		return envelope.Address(strings.ToLower(string(address)))
	}
	return envelope.Address(strings.ToLower(address.Local()) + "@" + domainKey(address.Domain()))
}

func sameAddress(a, b envelope.Address) bool { return fold(a) == fold(b) }

// A domainTable holds values under the patterns "example.com", "*.example.com" and "*".
type domainTable[T any] struct {
	exact, below map[string]*T // "*" is below[""]
}

func (t *domainTable[T]) empty() bool { return len(t.exact)+len(t.below) == 0 }

// slot returns the place for a pattern's value.
func (t *domainTable[T]) slot(pattern string) (*T, error) {
	if t.exact == nil {
		t.exact, t.below = map[string]*T{}, map[string]*T{}
	}
	table := t.exact
	domain, wild := strings.CutPrefix(pattern, "*.")
	if pattern == "*" {
		domain, wild = "", true
	} else if !validDomain(domain) {
		return nil, fmt.Errorf(`%.300q is not of the form "example.com" or "*.example.com"`, pattern)
	}
	if wild {
		table = t.below
	}
	if domain = domainKey(domain); table[domain] == nil {
		table[domain] = new(T)
	}
	return table[domain], nil
}

// matches yields the values whose patterns match, the most specific first.
func (t *domainTable[T]) matches(domain string) iter.Seq[T] {
	return func(yield func(T) bool) {
		domain := domainKey(domain)
		if value := t.exact[domain]; value != nil && !yield(*value) {
			return
		}
		for {
			if value := t.below[domain]; value != nil && !yield(*value) || domain == "" {
				return
			}
			_, domain, _ = strings.Cut(domain, ".")
		}
	}
}

func validDomain(domain string) bool {
	address, err := envelope.ParseAddress("a@" + domain)
	return err == nil && address.Local() == "a"
}
