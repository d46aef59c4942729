package rules

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/internal/addresses"
	"github.com/mailroot/mailroot/envelope"
)

func (c *compiler) sender(given *Conditions, in SenderLocation) {
	for _, wanted := range []func(envelope.Address) bool{c.addresses("From", given.From), c.domains("SenderDomainIs", given.SenderDomainIs)} {
		if wanted != nil {
			c.plain(func(b *branch) bool { return slices.ContainsFunc(b.senders(in), wanted) })
		}
	}
	if scope := given.FromScope; scope != "" {
		c.plain(func(b *branch) bool {
			inside := !b.m.Envelope.Origin.Anonymous() && slices.ContainsFunc(b.senders(in), b.m.Organization().IsInternal)
			return inside == (scope == Internal)
		})
	}
	for _, match := range c.matchers("FromAddress", given.FromAddressContainsWords, given.FromAddressMatchesPatterns) {
		c.plain(func(b *branch) bool { return b.anyAddress(b.senders(in), match) })
	}
	if ranges := c.ipRanges(given.SenderIPRanges); ranges != nil {
		c.plain(func(b *branch) bool { return ranges(b.m.Envelope.Origin.IP) })
	}
	if groups := slices.Clone(given.FromMemberOf); c.addresses("FromMemberOf", groups) != nil {
		c.costly = append(c.costly, func(b *branch) (answer, error) {
			met, err := b.anyMember(b.senders(in), groups)
			return answer{met: met}, err
		})
	}
}

func (c *compiler) recipients(given *Conditions) {
	each := func(met func(*branch, envelope.Address) bool) {
		c.recipient = append(c.recipient, func(b *branch, i int) (bool, error) { return met(b, b.m.Envelope.Recipients[i].Address), nil })
	}
	if wanted := c.addresses("SentTo", given.SentTo); wanted != nil {
		c.recipient = append(c.recipient, func(b *branch, i int) (bool, error) {
			p := b.provenance()[i]
			return wanted(b.m.Envelope.Recipients[i].Address) || p.Agent == "" && wanted(p.Given), nil
		})
	}
	if wanted := c.domains("RecipientDomainIs", given.RecipientDomainIs); wanted != nil {
		each(func(_ *branch, a envelope.Address) bool { return wanted(a) })
	}
	if scope := given.SentToScope; scope != "" {
		each(func(b *branch, a envelope.Address) bool {
			return b.m.Organization().IsInternal(a) == (scope == Internal)
		})
	}
	for _, match := range c.matchers("RecipientAddress", given.RecipientAddressContainsWords, given.RecipientAddressMatchesPatterns) {
		each(func(b *branch, a envelope.Address) bool { return match(b.addressText(a)) })
	}
	if groups := slices.Clone(given.SentToMemberOf); c.addresses("SentToMemberOf", groups) != nil {
		c.recipient = append(c.recipient, func(b *branch, i int) (bool, error) {
			// Asking for each member of a large group would walk that group each time.
			if p := b.provenance()[i]; p.How == agent.Expanded && slices.Contains(groups, p.Via) {
				return true, nil
			}
			return b.anyMember([]envelope.Address{b.m.Envelope.Recipients[i].Address}, groups)
		})
	}
	for _, match := range c.matchers("AnyOfRecipientAddress", given.AnyOfRecipientAddressContainsWords, given.AnyOfRecipientAddressMatchesPatterns) {
		c.plain(func(b *branch) bool { return b.anyAddress(b.everyone, match) })
	}
}

// addresses returns the test for being one of the list, or nil if that is empty.
func (c *compiler) addresses(setting string, list []envelope.Address) func(envelope.Address) bool {
	if len(list) == 0 {
		return nil
	}
	wanted := map[string]bool{}
	for _, given := range list {
		address, err := envelope.ParseAddress(string(given))
		c.fail(setting, err)
		wanted[addresses.Fold(address)] = true
	}
	return func(a envelope.Address) bool { return wanted[addresses.Fold(a)] }
}

// domains returns the test for being in one of the list, or nil if that is empty.
func (c *compiler) domains(setting string, list []string) func(envelope.Address) bool {
	if len(list) == 0 {
		return nil
	}
	for _, given := range list {
		if !addresses.IsDomain(addresses.FoldDomain(strings.TrimPrefix(given, "*."))) {
			c.fail(setting, fmt.Errorf(`%.300q is not of the form "example.com" or "*.example.com"`, given))
		}
	}
	wanted, err := addresses.NewList(setting, list)
	c.err = cmp.Or(c.err, err)
	return wanted.Has
}

func (c *compiler) ipRanges(list []string) func(netip.Addr) bool {
	if len(list) == 0 {
		return nil
	}
	ranges := make([]func(netip.Addr) bool, len(list))
	for i, given := range list {
		if ranges[i] = parseRange(given); ranges[i] == nil {
			c.fail("SenderIPRanges", fmt.Errorf(`%.100q is not of the form "192.0.2.1", "192.0.2.0/24" or "192.0.2.1-192.0.2.9"`, given))
		}
	}
	return func(ip netip.Addr) bool {
		ip = ip.Unmap().WithZone("")
		return slices.ContainsFunc(ranges, func(contains func(netip.Addr) bool) bool { return contains(ip) })
	}
}

func parseRange(given string) func(netip.Addr) bool {
	if prefix, err := addresses.ParseNetwork(given); err == nil {
		return prefix.Contains
	}
	from, to, _ := strings.Cut(given, "-")
	first, err1 := netip.ParseAddr(strings.TrimSpace(from))
	last, err2 := netip.ParseAddr(strings.TrimSpace(to))
	first, last = first.Unmap().WithZone(""), last.Unmap().WithZone("")
	if err1 != nil || err2 != nil || first.Is4() != last.Is4() || last.Less(first) {
		return nil
	}
	return func(ip netip.Addr) bool { return !ip.Less(first) && !last.Less(ip) }
}

func (b *branch) anyMember(people, groups []envelope.Address) (bool, error) {
	for _, group := range groups {
		for _, address := range people {
			if member, err := b.m.Organization().IsMember(b.ctx, address, group); member || err != nil {
				return member, err
			}
		}
	}
	return false, nil
}
