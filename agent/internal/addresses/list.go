// Package addresses compares mail addresses, domains and networks with those in an
// agent's settings, however either side spells them.
package addresses

import (
	"fmt"
	"strings"
	"unicode/utf8"

	"golang.org/x/net/idna"

	"github.com/mailroot/mailroot/envelope"
)

// A List maps the folded form of each entry to the entry as it was written.
type List map[string]string

// NewList reads "user@example.com", "example.com", and "*.example.com" for that domain
// and all below it. An error names the setting.
func NewList(setting string, entries []string) (List, error) {
	list := make(List, len(entries))
	for i, entry := range entries {
		key, ok := addressKey(strings.TrimSpace(entry))
		if !ok {
			return nil, fmt.Errorf(`%s[%d]: %q is not like "user@example.com", "example.com" or "*.example.com"`, setting, i, entry)
		}
		list[key] = entry
	}
	return list, nil
}

func addressKey(entry string) (key string, ok bool) {
	entry = strings.TrimPrefix(strings.TrimPrefix(entry, "*@"), "@")
	if strings.Contains(entry, "@") {
		address, err := envelope.ParseAddress(entry)
		return Fold(address), err == nil && !strings.Contains(entry, "*")
	}
	domain, below := strings.CutPrefix(entry, "*.")
	if key = FoldDomain(domain); below {
		return "*." + key, IsDomain(key)
	}
	return key, IsDomain(key)
}

// Match returns the entry that covers the address.
func (l List) Match(address envelope.Address) (entry string, ok bool) {
	return Find(l, address)
}

// Find returns the value for the most specific key that covers the address. A key is a
// folded address, a folded domain, or one with "*." before it.
func Find[V any](table map[string]V, address envelope.Address) (value V, ok bool) {
	if len(table) == 0 || address == "" {
		return value, false
	}
	folded := Fold(address)
	if value, ok = table[folded]; ok {
		return value, true
	}
	domain := folded[strings.LastIndexByte(folded, '@')+1:]
	for value, ok = table[domain]; !ok && domain != ""; _, domain, _ = strings.Cut(domain, ".") {
		value, ok = table["*."+domain]
	}
	return value, ok
}

// Has reports whether an entry covers the address.
func (l List) Has(address envelope.Address) bool {
	_, ok := l.Match(address)
	return ok
}

// Fold gives the spellings of one address the same form.
func Fold(a envelope.Address) string {
	if strings.HasPrefix(string(a), `"`) {
		if plain, err := envelope.ParseAddress(string(a)); err == nil {
			a = plain // without needless quotes
		}
	}
	return strings.ToLower(a.Local()) + "@" + FoldDomain(a.Domain())
}

// FoldDomain gives the spellings of one domain the same form, which is that of the DNS.
func FoldDomain(domain string) string {
	if utf8.RuneCountInString(domain) < len(domain) {
		if ascii, err := idna.Lookup.ToASCII(domain); err == nil {
			domain = ascii
		}
	}
	return strings.ToLower(strings.TrimSuffix(domain, "."))
}

// IsDomain reports whether a folded name can be looked up (RFC 1035, 2.3.4).
func IsDomain(name string) bool {
	for label := range strings.SplitSeq(name, ".") {
		if label == "" || len(label) > 63 || strings.Trim(label, "abcdefghijklmnopqrstuvwxyz0123456789-_") != "" {
			return false
		}
	}
	return len(name) <= 253
}
