package smtpd

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/mailroot/mailroot/agent"
)

// Relay says which clients may send to any domain, beside those that log in. A denial
// beats every grant, and leaves the client able to write to the accepted domains.
//
// What allowed a client is kept in [envelope.Origin.RelayRule], in one of the forms
// "account mary", "network 192.0.2.0/24" and "local address 192.0.2.1:587".
type Relay struct {
	// Networks are the clients that may relay without logging in.
	Networks []netip.Prefix
	// LocalAddresses let every client relay that connects to one of them, such as an
	// interface that faces inwards. Port 0 stands for any port, and an unspecified IP
	// address for any address.
	LocalAddresses []netip.AddrPort

	// DenyNetworks may never relay, even once they have logged in.
	DenyNetworks []netip.Prefix
	// DenyAccounts may log in, but not relay. Letter case is ignored.
	DenyAccounts []string
}

func (r *Relay) check() error {
	for i, local := range r.LocalAddresses {
		if !local.IsValid() || local.Port() == 0 && local.Addr().Unmap().IsUnspecified() {
			return fmt.Errorf("entry %d of Relay.LocalAddresses (%v) must name an IP address, a port or both", i+1, local)
		}
	}
	return errors.Join(checkNetworks("Relay.Networks", r.Networks), checkNetworks("Relay.DenyNetworks", r.DenyNetworks))
}

func checkNetworks(setting string, networks []netip.Prefix) error {
	for i, network := range networks {
		if !unmapped(network).IsValid() {
			return fmt.Errorf("entry %d of %s (%v) is not a network such as 192.0.2.0/24", i+1, setting, network)
		}
	}
	return nil
}

func (r *Relay) openNetwork() (netip.Prefix, bool) {
	for _, network := range r.Networks {
		if unmapped(network).Bits() == 0 {
			return network, true
		}
	}
	return netip.Prefix{}, false
}

// rule names what lets the client relay, or is empty if it may not.
func (r *Relay) rule(c *agent.Client) string {
	if _, denied := findNetwork(r.DenyNetworks, c.Remote.Addr()); denied {
		return ""
	}
	if c.Account != "" {
		if slices.ContainsFunc(r.DenyAccounts, func(name string) bool { return strings.EqualFold(name, c.Account) }) {
			return ""
		}
		return "account " + c.Account
	}
	if network, granted := findNetwork(r.Networks, c.Remote.Addr()); granted {
		return "network " + network.String()
	}
	for _, local := range r.LocalAddresses {
		ip, port := plainIP(local.Addr()), local.Port()
		if c.Local.IsValid() && (ip.IsUnspecified() || ip == c.Local.Addr()) && (port == 0 || port == c.Local.Port()) {
			return "local address " + local.String()
		}
	}
	return ""
}

func findNetwork(networks []netip.Prefix, ip netip.Addr) (netip.Prefix, bool) {
	for _, network := range networks {
		if unmapped(network).Contains(ip) {
			return network, true
		}
	}
	return netip.Prefix{}, false
}

// unmapped turns ::ffff:192.0.2.0/120 into 192.0.2.0/24, since clients' addresses are
// compared in that form.
func unmapped(network netip.Prefix) netip.Prefix {
	if network.Addr().Is4In6() {
		return netip.PrefixFrom(network.Addr().Unmap(), network.Bits()-96)
	}
	return network
}

// plainIP drops the IPv4 mapping and the zone, with either of which an address would
// slip past the rules that name it.
func plainIP(ip netip.Addr) netip.Addr { return ip.Unmap().WithZone("") }

// endpoint returns the zero value, which no rule matches, for an address that is not IP.
func endpoint(addr net.Addr) netip.AddrPort {
	if addr == nil || strings.HasPrefix(addr.Network(), "unix") { // a client names its own socket
		return netip.AddrPort{}
	}
	parsed, _ := netip.ParseAddrPort(addr.String())
	return netip.AddrPortFrom(plainIP(parsed.Addr()), parsed.Port())
}
