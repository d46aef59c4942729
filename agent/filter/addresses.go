package filter

import (
	"fmt"
	"strings"

	"golang.org/x/net/idna"

	"github.com/mailroot/mailroot/envelope"
)

// An addressList maps the folded form of each entry to the entry as it was written.
type addressList map[string]string

func newAddressList(setting string, entries []string) (addressList, error) {
	list := make(addressList, len(entries))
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
		return foldAddress(address), err == nil && !strings.Contains(entry, "*")
	}
	domain, below := strings.CutPrefix(entry, "*.")
	if key = foldDomain(domain); below {
		return "*." + key, isDomain(key)
	}
	return key, isDomain(key)
}

// match returns the entry that covers the address.
func (l addressList) match(address envelope.Address) (entry string, ok bool) {
	if len(l) == 0 || address == "" {
		return "", false
	}
	if entry, ok = l[foldAddress(address)]; ok {
		return entry, true
	}
	domain := foldDomain(address.Domain())
	for entry, ok = l[domain]; !ok && domain != ""; _, domain, _ = strings.Cut(domain, ".") {
		entry, ok = l["*."+domain]
	}
	return entry, ok
}

func (l addressList) has(address envelope.Address) bool {
	_, ok := l.match(address)
	return ok
}

func foldAddress(a envelope.Address) string {
	if plain, err := envelope.ParseAddress(string(a)); err == nil {
		a = plain // without needless quotes
	}
	return strings.ToLower(a.Local()) + "@" + foldDomain(a.Domain())
}

// foldDomain gives the spellings of one domain the same form, which is that of the DNS.
func foldDomain(domain string) string {
	if ascii, err := idna.Lookup.ToASCII(domain); err == nil {
		domain = ascii
	}
	return strings.ToLower(strings.TrimSuffix(domain, "."))
}

// isDomain reports whether a folded name can be looked up (RFC 1035, 2.3.4).
func isDomain(name string) bool {
	for label := range strings.SplitSeq(name, ".") {
		if label == "" || len(label) > 63 || strings.Trim(label, "abcdefghijklmnopqrstuvwxyz0123456789-_") != "" {
			return false
		}
	}
	return len(name) <= 253
}
