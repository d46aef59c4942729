package rewrite

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/internal/addresses"
	"github.com/mailroot/mailroot/envelope"
)

// An Entry pairs internal addresses with public ones. Letter case is ignored. Where
// several match, an address wins over a domain, and that over the longest wildcard.
type Entry struct {
	// Internal is "ann@corp.example", "corp.example", or "*.corp.example" for that
	// domain and all below it.
	Internal string
	// External is an address if Internal is one, and otherwise a domain.
	External string
	// OutboundOnly keeps the entry from the inbound agent, so that several can share
	// one External. A wildcard is always outbound only.
	OutboundOnly bool
	// Except lists domains that a wildcard leaves alone, with all below them.
	Except []string
}

func (e Entry) isWildcard() bool {
	return strings.HasPrefix(e.Internal, "*.") && !isAddress(e.Internal)
}

func isAddress(s string) bool { return strings.Contains(s, "@") }

// normal returns the entry with its addresses as an envelope spells them.
func (e Entry) normal() (Entry, error) {
	switch {
	case isAddress(e.Internal) != isAddress(e.External):
		return e, errors.New("pair an address with an address, or a domain with a domain")
	case len(e.Except) > 0 && !e.isWildcard():
		return e, errors.New("only a wildcard can have exceptions")
	case isAddress(e.Internal):
		internal, err1 := envelope.ParseAddress(e.Internal)
		external, err2 := envelope.ParseAddress(e.External)
		e.Internal, e.External = string(internal), string(external)
		return e, errors.Join(err1, err2)
	}
	base := strings.TrimPrefix(e.Internal, "*.")
	for _, domain := range append([]string{base, e.External}, e.Except...) {
		if _, err := envelope.ParseAddress("a@" + domain); err != nil {
			return e, fmt.Errorf("%.300q is not a domain", domain)
		}
	}
	e.Except = slices.Clone(e.Except)
	for i, domain := range e.Except {
		if e.Except[i] = addresses.FoldDomain(domain); !within(e.Except[i], addresses.FoldDomain(base)) {
			return e, fmt.Errorf("the exception %q is not below %q", domain, base)
		}
	}
	return e, nil
}

func within(domain, base string) bool { return domain == base || strings.HasSuffix(domain, "."+base) }

// A table holds what each address, domain or wildcard, folded, becomes.
type table map[string]target

type target struct {
	to     string
	except []string
}

func newTable(entries []Entry, inbound bool) (table, error) {
	t := table{}
	for i, entry := range entries {
		if err := t.add(entry, inbound); err != nil {
			return nil, fmt.Errorf("entry %d (%.300q): %w", i+1, entry.Internal, err)
		}
	}
	return t, nil
}

func (t table) add(entry Entry, inbound bool) error {
	e, err := entry.normal()
	if err != nil || inbound && (e.OutboundOnly || e.isWildcard()) {
		return err
	}
	from, to, remedy := e.Internal, e.External, "keep one"
	if inbound {
		from, to, remedy = to, from, "make all but one outbound only"
	}
	if _, taken := t[key(from)]; taken {
		return fmt.Errorf("an earlier entry rewrites %q too: %s", from, remedy)
	}
	t[key(from)] = target{to, e.Except}
	return nil
}

func key(from string) string {
	if isAddress(from) {
		return addresses.Fold(envelope.Address(from))
	}
	base := strings.TrimPrefix(from, "*.")
	return strings.TrimSuffix(from, base) + addresses.FoldDomain(base)
}

// lookup returns what the most specific entry makes of the address, or the address.
func (t table) lookup(address envelope.Address) envelope.Address {
	found, ok := addresses.Find(t, address)
	excepted := func(base string) bool { return within(addresses.FoldDomain(address.Domain()), base) }
	switch {
	case !ok || slices.ContainsFunc(found.except, excepted):
		return address
	case isAddress(found.to):
		return envelope.Address(found.to)
	}
	return envelope.Address(address.Local() + "@" + found.to)
}

const tooLong = "An address is too long to be rewritten"

// A scene is the Mail or Session that a hook was given.
type scene interface {
	Organization() *agent.Organization
	Record(action, reason string)
}

// apply returns what the address becomes, and records why. The place is for that record.
func (t table) apply(s scene, place string, address envelope.Address) (envelope.Address, error) {
	to := t.lookup(address)
	if to.Canonical() == address.Canonical() {
		return address, nil
	}
	if s.Organization().Domain(address.Domain()) != agent.Authoritative {
		s.Record("skip", fmt.Sprintf("%s %s has an entry, but its domain is not accepted as authoritative", place, address))
		return address, nil
	}
	if _, err := envelope.ParseAddress(string(to)); err != nil {
		return address, fmt.Errorf("%s: %w: %w", place, err, agent.Reject(553, "5.1.3", tooLong))
	}
	s.Record("rewrite", fmt.Sprintf("%s %s became %s", place, address, to))
	return to, nil
}
