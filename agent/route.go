package agent

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/mailroot/mailroot/envelope"
)

// A Route sends an address space to a hop, as a Send connector does. Of the routes
// that match a recipient and can take the message, the one with the most specific
// address space wins, then the lowest cost, then the lowest hop name.
type Route struct {
	// AddressSpace is "example.com", "*.example.com" for that domain and all below it,
	// or "*" for every domain.
	AddressSpace string
	// Hop names one of the queue's hops. Empty means [envelope.DefaultHop].
	Hop string
	// Cost is from 1 to 100. The default is 1.
	Cost int
	// MaxMessageSize is the largest message that the route takes, reports and agents'
	// own mail aside. The default is no limit.
	MaxMessageSize int64
}

func hopName(hop string) string { return cmp.Or(hop, envelope.DefaultHop) }

func newRouteTable(routes []Route) (*domainTable[[]Route], error) {
	if len(routes) == 0 {
		return nil, nil
	}
	table := &domainTable[[]Route]{}
	for i, route := range routes {
		if route.Cost = cmp.Or(route.Cost, 1); route.Cost < 1 || route.Cost > 100 {
			return nil, fmt.Errorf("route %d: the cost %d is not from 1 to 100", i+1, route.Cost)
		}
		slot, err := table.slot(route.AddressSpace)
		if err != nil {
			return nil, fmt.Errorf("route %d: address space: %w", i+1, err)
		}
		*slot = append(*slot, route)
		slices.SortStableFunc(*slot, func(a, b Route) int {
			return cmp.Or(cmp.Compare(a.Cost, b.Cost), cmp.Compare(hopName(a.Hop), hopName(b.Hop)))
		})
	}
	return table, nil
}

// SetRoutingOverride has a recipient routed as if it were in the given domain, which
// needs to exist only as the address space of a [Route]. Its address stays as it is.
// An empty domain clears the override. It works only in OnResolvedMessage.
//
// To choose a hop by name, set the recipient's Hop in any categorizer event.
func (m *Mail) SetRoutingOverride(recipient envelope.Address, domain string) error {
	if m.family.job.stand.hook != OnResolvedMessage {
		return errors.New("a routing override can be set only in OnResolvedMessage")
	}
	if domain != "" && !validDomain(domain) {
		return fmt.Errorf("routing override: %.300q is not a domain", domain)
	}
	i, found := m.place(recipient)
	if !found {
		if err := m.reconcile(); err != nil {
			return err
		}
		m.places = make(map[envelope.Address]int, len(m.lines))
		for i := range m.lines {
			m.places[m.lines[i].address.Canonical()] = i
		}
		if i, found = m.place(recipient); !found {
			return fmt.Errorf("routing override: %.300q is not a recipient", recipient)
		}
	}
	m.lines[i].override = domain
	return nil
}

// place finds a recipient without a search, if it has not moved since m.places was made.
func (m *Mail) place(recipient envelope.Address) (i int, found bool) {
	recipient = recipient.Canonical()
	i, found = m.places[recipient]
	return i, found && i < min(len(m.lines), len(m.Envelope.Recipients)) &&
		m.lines[i].address == m.Envelope.Recipients[i].Address && m.lines[i].address.Canonical() == recipient
}

// route gives a hop to each recipient that has none, and ends those that can get none.
func (m *Mail) route(table *domainTable[[]Route]) {
	size := m.Message.Size()
	if channel := m.Envelope.Origin.Channel; channel == envelope.ChannelAgent || channel == envelope.ChannelReport {
		size = 0
	}
	var tooLarge map[envelope.Address]bool
	stranded := false
	for i := range m.lines {
		l, r := &m.lines[i], &m.Envelope.Recipients[i]
		if l.routed = l.routed || r.Hop != ""; l.routed {
			continue
		}
		route, matched := bestRoute(table, cmp.Or(l.override, r.Address.Domain()), size)
		if route != nil {
			l.routed, l.tableHop, r.Hop = true, route.Hop, route.Hop
			continue
		}
		if !stranded {
			stranded, tooLarge = true, map[envelope.Address]bool{}
		}
		tooLarge[l.address] = matched
	}
	if !stranded {
		return
	}
	if fork := m.split(func(i int) bool { return tooLarge[m.lines[i].address] }); fork != nil {
		fork.end(ending{fate: FateFail, status: &envelope.Status{Code: 552, Enhanced: "5.3.4", Text: "The message is too large for every route to the recipient"}})
	}
	if fork := m.split(func(i int) bool { return !m.lines[i].routed }); fork != nil {
		fork.end(ending{fate: FateUnreachable, status: &envelope.Status{Code: 451, Enhanced: "4.4.4", Text: "No route matches the recipient's domain"}})
	}
}

// bestRoute also reports whether any route matched, whatever its size limit.
func bestRoute(table *domainTable[[]Route], domain string, size int64) (best *Route, matched bool) {
	for routes := range table.matches(domain) {
		matched = true
		for i := range routes {
			if limit := routes[i].MaxMessageSize; limit <= 0 || size <= limit {
				return &routes[i], true
			}
		}
	}
	return nil, matched
}
