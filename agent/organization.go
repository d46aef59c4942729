package agent

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/charset"
)

// A DomainKind says in what way a domain is accepted. It is empty for one that is not.
type DomainKind string

// The kinds of accepted domain. The first two are internal.
const (
	// Authoritative means that the directory knows every address. Others fail.
	Authoritative DomainKind = "authoritative"
	// InternalRelay means that addresses which the directory lacks are routed on.
	InternalRelay DomainKind = "internal-relay"
	// ExternalRelay means that mail is taken for another organization, and routed on.
	ExternalRelay DomainKind = "external-relay"
)

// An Organization answers questions on a pipeline's accepted domains and directory.
// It is safe for concurrent use.
type Organization struct {
	patterns  map[string]DomainKind
	domains   domainTable[acceptedDomain]
	directory Directory
}

type acceptedDomain struct {
	kind     DomainKind
	spelling string // as configured, in lower case and without a wildcard
}

func newOrganization(domains map[string]DomainKind, directory Directory) (Organization, error) {
	o := Organization{patterns: maps.Clone(domains), directory: directory}
	for _, pattern := range slices.Sorted(maps.Keys(domains)) {
		kind := domains[pattern]
		if kind != Authoritative && kind != InternalRelay && kind != ExternalRelay {
			return o, fmt.Errorf("accepted domain %q: the kind %q is none of %s, %s and %s", pattern, kind, Authoritative, InternalRelay, ExternalRelay)
		}
		if pattern == "*" {
			return o, errors.New(`accepted domain "*" would make an open relay: name each domain`)
		}
		slot, err := o.domains.slot(pattern)
		if err != nil {
			return o, fmt.Errorf("accepted domain: %w", err)
		}
		if slot.kind != "" && slot.kind != kind {
			return o, fmt.Errorf("accepted domain %q is given twice, as %s and %s", pattern, slot.kind, kind)
		}
		*slot = acceptedDomain{kind, charset.LowerDomain(strings.TrimPrefix(pattern, "*."))}
	}
	return o, nil
}

// Domains returns a copy of [Config.Domains].
func (o *Organization) Domains() map[string]DomainKind { return maps.Clone(o.patterns) }

// Domain returns the kind of an accepted domain, or "" for any other. An international
// domain may be in Unicode or in its xn-- form.
func (o *Organization) Domain(domain string) DomainKind { return o.accepted(domain).kind }

func (o *Organization) accepted(domain string) acceptedDomain {
	for accepted := range o.domains.matches(domain) {
		return accepted
	}
	return acceptedDomain{}
}

// respell gives an accepted domain the spelling of the configuration, which is the one
// that the directory and the agents' lists will have.
func (o *Organization) respell(address envelope.Address) envelope.Address {
	written := strings.TrimPrefix(string(address[len(address.Local()):]), "@")
	spelling := o.accepted(written).spelling
	if spelling == "" || charset.IsASCII(written) && charset.IsASCII(spelling) || strings.HasSuffix(written, spelling) {
		return address
	}
	subdomain := strings.TrimSuffix(domainKey(written), domainKey(spelling))
	if respelt, err := envelope.ParseAddress(address.Local() + "@" + subdomain + spelling); err == nil {
		return respelt
	}
	return address
}

// IsInternal reports whether the address is in an [Authoritative] or [InternalRelay]
// domain.
func (o *Organization) IsInternal(address envelope.Address) bool {
	kind := o.Domain(address.Domain())
	return kind == Authoritative || kind == InternalRelay
}

// covers reports whether the directory is to be asked about the address.
func (o *Organization) covers(address envelope.Address) bool {
	return o.directory != nil && (o.domains.empty() || o.IsInternal(address))
}

// Lookup returns the directory's entry for an address, with Address filled in. The
// error wraps [ErrNotFound] if there is none, or no directory for that domain.
func (o *Organization) Lookup(ctx context.Context, address envelope.Address) (entry Entry, err error) {
	if !o.covers(address) {
		return Entry{}, ErrNotFound
	}
	defer func() {
		if cause := recover(); cause != nil {
			entry, err = Entry{}, fmt.Errorf("the directory panicked on %q: %v", address, cause)
		}
	}()
	if entry, err = o.directory.Lookup(ctx, o.respell(address).Canonical()); err != nil {
		return Entry{}, err
	}
	if entry.Address == "" {
		entry.Address = address
	}
	return entry, nil
}

// IsUnknown reports whether mail for the address would fail with 5.1.1: its domain
// is [Authoritative], and there is a directory that lacks it.
func (o *Organization) IsUnknown(ctx context.Context, address envelope.Address) (bool, error) {
	if !o.knowsAll(address) {
		return false, nil
	}
	_, err := o.Lookup(ctx, address)
	if errors.Is(err, ErrNotFound) {
		return true, nil
	}
	return false, err
}

func (o *Organization) knowsAll(address envelope.Address) bool {
	return o.directory != nil && o.Domain(address.Domain()) == Authoritative
}

// IsMember reports whether the address is in the group, directly or through other
// groups. Either may be an alias, and letter case is ignored. An address counts as a
// member of itself, so group may also name one person.
func (o *Organization) IsMember(ctx context.Context, address, group envelope.Address) (bool, error) {
	const maxVisits = 1_000_000 // a directory that makes up entries would never end
	person, err := o.entry(ctx, address)
	if err != nil {
		return false, err
	}
	seen := map[envelope.Address]bool{fold(group): true}
	for pending := []envelope.Address{group}; len(pending) > 0; pending = pending[1:] {
		entry, err := o.entry(ctx, pending[0])
		if err != nil || sameAddress(entry.Address, person.Address) {
			return err == nil, err
		}
		for _, member := range entry.Members {
			if sameAddress(member, person.Address) {
				return true, nil
			}
			if !seen[fold(member)] {
				seen[fold(member)], pending = true, append(pending, member)
			}
		}
		if len(seen) > maxVisits {
			return false, fmt.Errorf("the group %q leads to more than %d addresses", group, maxVisits)
		}
	}
	return false, nil
}

// entry is like Lookup, but takes an address that is not found as a plain mailbox.
func (o *Organization) entry(ctx context.Context, address envelope.Address) (Entry, error) {
	entry, err := o.Lookup(ctx, address)
	if errors.Is(err, ErrNotFound) {
		return Entry{Address: address}, nil
	}
	return entry, err
}
