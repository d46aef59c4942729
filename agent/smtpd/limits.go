package smtpd

import (
	"cmp"
	"net/netip"
	"sync"
	"time"
)

// An addressLimit is how much of something one client address may have.
type addressLimit struct {
	max            int
	sparesLoopback bool
}

func newAddressLimit(setting, fallback int) addressLimit {
	return addressLimit{max: cmp.Or(setting, fallback), sparesLoopback: setting == 0}
}

// key returns what ip is counted under, if the limit holds for it.
func (l addressLimit) key(ip netip.Addr) (key netip.Addr, limited bool) {
	if l.max < 0 || !ip.IsValid() || l.sparesLoopback && ip.IsLoopback() {
		return key, false
	}
	if ip.Is6() { // one customer has a whole /64
		ip = netip.PrefixFrom(ip, 64).Masked().Addr()
	}
	return ip, true
}

// A connectionCount counts open connections, in all and by address.
type connectionCount struct {
	max   int
	limit addressLimit

	mu        sync.Mutex
	total     int
	byAddress map[netip.Addr]int
}

func newConnectionCount(total int, each addressLimit) *connectionCount {
	return &connectionCount{max: total, limit: each, byAddress: map[netip.Addr]int{}}
}

// enter counts a connection, or returns the reply that turns it away.
func (c *connectionCount) enter(ip netip.Addr) error {
	key, limited := c.limit.key(ip)
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case limited && c.byAddress[key] >= c.limit.max:
		return refusal(421, "4.7.0", "Too many connections from your address, try again later")
	case exceeds(c.total+1, c.max):
		return refusal(421, "4.3.2", "Too many connections, try again later")
	case limited:
		c.byAddress[key]++
	}
	c.total++
	return nil
}

func (c *connectionCount) leave(ip netip.Addr) {
	key, limited := c.limit.key(ip)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.total--
	if !limited {
		return
	}
	if c.byAddress[key]--; c.byAddress[key] == 0 {
		delete(c.byAddress, key)
	}
}

const (
	loginWindow       = 10 * time.Minute
	maxLoginAddresses = 50_000
)

// A loginCount counts failed logins by address, since a guesser can connect again.
type loginCount struct {
	limit addressLimit

	mu        sync.Mutex
	byAddress map[netip.Addr]loginFailures
}

type loginFailures struct {
	count int
	since time.Time
}

func newLoginCount(limit addressLimit) *loginCount {
	return &loginCount{limit: limit, byAddress: map[netip.Addr]loginFailures{}}
}

func (c *loginCount) blocked(ip netip.Addr) bool {
	key, limited := c.limit.key(ip)
	c.mu.Lock()
	defer c.mu.Unlock()
	failures := c.byAddress[key]
	return limited && failures.count >= c.limit.max && time.Since(failures.since) < loginWindow
}

func (c *loginCount) add(ip netip.Addr) {
	key, limited := c.limit.key(ip)
	if !limited {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	failures, known := c.byAddress[key]
	if !known && len(c.byAddress) >= maxLoginAddresses {
		for victim := range c.byAddress { // at random, so that nobody can choose it
			delete(c.byAddress, victim)
			break
		}
	}
	if !known || time.Since(failures.since) >= loginWindow {
		failures = loginFailures{since: time.Now()}
	}
	failures.count++
	c.byAddress[key] = failures
}
