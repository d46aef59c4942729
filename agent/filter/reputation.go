package filter

import (
	"container/list"
	"fmt"
	"hash/crc32"
	"net/netip"
	"slices"
	"sync"
)

// The points that each sign adds to a level, if every message shows it. Only spam can
// reach the default for BlockAt alone, and without spam it takes three signs.
const (
	spamPoints    = 8
	forgedPoints  = 3
	unnamedPoints = 2
	guessedPoints = 2
	namesPoints   = 2 // for manyNames different HELO names
	maxLevel      = 9

	manyNames = 5
	// After memory times MinMessages, the counts are halved, so that old conduct fades.
	memory = 10
)

// A sample is what one message showed of its client.
type sample struct {
	helo                           string
	spam, forged, unnamed, guessed bool
}

// A profile counts the samples of one client.
type profile struct {
	network                                  netip.Prefix
	messages, spam, forged, unnamed, guessed int
	names                                    []uint32 // checksums of HELO names, at most manyNames
}

func (p *profile) counts() [5]*int {
	return [...]*int{&p.messages, &p.spam, &p.forged, &p.unnamed, &p.guessed}
}

func (p *profile) add(s sample) {
	for i, shown := range [...]bool{true, s.spam, s.forged, s.unnamed, s.guessed} {
		if shown {
			*p.counts()[i]++
		}
	}
	if name := crc32.ChecksumIEEE([]byte(s.helo)); len(p.names) < manyNames && !slices.Contains(p.names, name) {
		p.names = append(p.names, name)
	}
}

func (p *profile) fade() {
	for _, count := range p.counts() {
		*count /= 2
	}
	p.names = nil
}

func (p *profile) level(minMessages int) int {
	if p.messages < minMessages {
		return 0
	}
	level := (spamPoints*p.spam + forgedPoints*p.forged + unnamedPoints*p.unnamed + guessedPoints*p.guessed) / p.messages
	if len(p.names) == manyNames {
		level += namesPoints
	}
	return min(level, maxLevel)
}

// reputation holds the profiles of the clients that were heard from last.
type reputation struct {
	capacity, minMessages, blockAt int

	mu       sync.Mutex
	profiles map[netip.Prefix]*list.Element
	recent   list.List // of *profile, the latest first
}

// add counts a sample. If the client is now bad, its profile is deleted.
func (r *reputation) add(network netip.Prefix, s sample) (reason string, bad bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	element := r.touch(network)
	p := element.Value.(*profile)
	if p.messages/memory >= r.minMessages {
		p.fade()
	}
	p.add(s)
	level := p.level(r.minMessages)
	if level < r.blockAt {
		return "", false
	}
	r.forget(element)
	reason = fmt.Sprintf("reputation level %d from %d messages: %d spam, %d with a forged HELO, %d without a matching reverse name, %d with unknown recipients",
		level, p.messages, p.spam, p.forged, p.unnamed, p.guessed)
	if len(p.names) == manyNames {
		reason += ", and many HELO names"
	}
	return reason, true
}

func (r *reputation) touch(network netip.Prefix) *list.Element {
	if element := r.profiles[network]; element != nil {
		r.recent.MoveToFront(element)
		return element
	}
	if r.profiles == nil {
		r.profiles = map[netip.Prefix]*list.Element{}
	}
	if len(r.profiles) >= r.capacity {
		r.forget(r.recent.Back())
	}
	r.profiles[network] = r.recent.PushFront(&profile{network: network})
	return r.recent.Front()
}

func (r *reputation) forget(element *list.Element) {
	delete(r.profiles, r.recent.Remove(element).(*profile).network)
}

func (r *reputation) level(network netip.Prefix) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	if element := r.profiles[network]; element != nil {
		return element.Value.(*profile).level(r.minMessages)
	}
	return 0
}

// clientNetwork returns the addresses that one client can choose from: an IPv6 host has
// a whole /64.
func clientNetwork(ip netip.Addr) netip.Prefix {
	ip = ip.Unmap()
	network, _ := ip.Prefix(min(ip.BitLen(), 64)) // the length is in range
	return network
}
