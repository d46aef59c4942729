package filter

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/mailroot/mailroot/agent/internal/addresses"
)

// ErrListFull is wrapped by the error for an entry that an [IPList] has no room for.
var ErrListFull = errors.New("the list is full")

// An IPEntry is one line of an [IPList].
type IPEntry struct {
	// Network is an address, such as "192.0.2.7", or a prefix, such as "2001:db8::/64".
	Network string
	// Expires is when the entry lapses. Zero means never.
	Expires time.Time
	// Reason is shown in events, and never to the client.
	Reason string
	// Automatic marks an entry that a program made, as [ProtocolAnalysis] does. Those
	// spare clients that log in or may relay, never replace one of the others, and can
	// fill only half the list.
	Automatic bool
}

func (e IPEntry) expired(now time.Time) bool { return !e.Expires.IsZero() && !now.Before(e.Expires) }

func (e IPEntry) describe(list string) string {
	return strings.TrimSuffix(fmt.Sprintf("%s is on the %s list: %s", e.Network, list, e.Reason), ": ")
}

// An IPList is the allow list or the block list of a [Connection], which makes it. It
// can be changed while mail flows, and lives in memory only.
type IPList struct {
	capacity int
	now      func() time.Time

	mu      sync.RWMutex
	entries map[netip.Prefix]IPEntry
	lengths [129]int  // how many entries have each prefix length
	lapse   time.Time // no entry expires before this; zero if none ever does
}

func newIPList(setting string, entries []IPEntry, capacity int, now func() time.Time) (*IPList, error) {
	l := &IPList{capacity: capacity, now: now, entries: map[netip.Prefix]IPEntry{}}
	for i, entry := range entries {
		if err := l.Add(entry); err != nil {
			return nil, fmt.Errorf("%s[%d]: %w", setting, i, err)
		}
	}
	return l, nil
}

// Add puts an entry on the list, in place of any for the same network.
func (l *IPList) Add(entry IPEntry) error {
	network, err := addresses.ParseNetwork(entry.Network)
	if err != nil {
		return err
	}
	entry.Network = network.String()
	now, room := l.now(), l.capacity
	if entry.Automatic {
		room /= 2
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if old, ok := l.entries[network]; ok && entry.Automatic && !old.Automatic && !old.expired(now) {
		return nil
	} else if !ok {
		if len(l.entries) >= room {
			l.sweep(now)
		}
		if len(l.entries) >= room {
			return fmt.Errorf("add %s: %w: remove entries or raise MaxEntries", network, ErrListFull)
		}
		l.lengths[network.Bits()]++
	}
	l.entries[network] = entry
	l.noteExpiry(entry)
	return nil
}

// Remove takes the entry for exactly that network off the list, and reports whether
// there was one.
func (l *IPList) Remove(network string) bool {
	prefix, _ := addresses.ParseNetwork(network) // the zero prefix is on no list
	now := l.now()
	l.mu.Lock()
	defer l.mu.Unlock()
	entry, ok := l.entries[prefix]
	if ok {
		l.remove(prefix)
	}
	return ok && !entry.expired(now)
}

// Entries returns the entries that have not expired, in the order of their networks.
func (l *IPList) Entries() []IPEntry {
	now := l.now()
	l.mu.RLock()
	entries := maps.Clone(l.entries)
	l.mu.RUnlock()
	var live []IPEntry
	for _, network := range slices.SortedFunc(maps.Keys(entries), netip.Prefix.Compare) {
		if entry := entries[network]; !entry.expired(now) {
			live = append(live, entry)
		}
	}
	return live
}

// match returns the narrowest entry that covers ip.
func (l *IPList) match(ip netip.Addr, automatic bool) (IPEntry, bool) {
	now := l.now()
	l.mu.RLock()
	defer l.mu.RUnlock()
	for bits := ip.BitLen(); bits >= 0; bits-- {
		if l.lengths[bits] == 0 {
			continue
		}
		network, _ := ip.Prefix(bits) // bits is in range
		if entry, ok := l.entries[network]; ok && !entry.expired(now) && (automatic || !entry.Automatic) {
			return entry, true
		}
	}
	return IPEntry{}, false
}

func (l *IPList) sweep(now time.Time) {
	if l.lapse.IsZero() || now.Before(l.lapse) {
		return
	}
	l.lapse = time.Time{}
	for network, entry := range l.entries {
		if entry.expired(now) {
			l.remove(network)
		} else {
			l.noteExpiry(entry)
		}
	}
}

func (l *IPList) noteExpiry(entry IPEntry) {
	if !entry.Expires.IsZero() && (l.lapse.IsZero() || entry.Expires.Before(l.lapse)) {
		l.lapse = entry.Expires
	}
}

func (l *IPList) remove(network netip.Prefix) {
	delete(l.entries, network)
	l.lengths[network.Bits()]--
}
