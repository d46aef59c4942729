package addresses

import (
	"fmt"
	"net/netip"
	"strings"
)

// ParseNetwork reads an IP address or a prefix.
// It returns IPv4 networks as such, even if they were written as IPv6.
func ParseNetwork(text string) (netip.Prefix, error) {
	text = strings.TrimSpace(text)
	network, err := netip.ParsePrefix(text)
	if err != nil {
		ip, err := netip.ParseAddr(text)
		if err != nil {
			return netip.Prefix{}, fmt.Errorf(`%q is not an address or a prefix such as "192.0.2.0/24"`, text)
		}
		network = netip.PrefixFrom(ip, ip.BitLen())
	}
	if network = network.Masked(); network.Addr().Is4In6() {
		network = netip.PrefixFrom(network.Addr().Unmap(), network.Bits()-96)
	}
	return network, nil
}
