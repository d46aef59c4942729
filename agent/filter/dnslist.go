package filter

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"

	"github.com/mailroot/mailroot/agent/internal/addresses"
)

// A DNSList is a provider that lists clients in the DNS (RFC 5782). With neither Answers
// nor Mask, any answer in 127.0.0.0/8 is a listing, except those by which lists refuse a
// question: 127.255.255.x and 127.0.0.255.
type DNSList struct {
	// Zone is the provider's domain, such as "bl.example.org".
	Zone string
	// Name stands for the provider in events. The default is Zone, so set it if Zone
	// holds an access key.
	Name string
	// Answers are the only answers that count, as addresses or prefixes.
	Answers []string
	// Mask makes an answer count only if its last byte has one of these bits.
	Mask uint8
	// Text is the reply to a client that a block list names. It should say how to get
	// off the list. The default gives only the client's address.
	Text string
}

type provider struct {
	DNSList
	answers networks
}

func newProviders(setting string, lists []DNSList) ([]provider, error) {
	providers := make([]provider, len(lists))
	for i, list := range lists {
		var err error
		if providers[i], err = newProvider(list); err != nil {
			return nil, fmt.Errorf("%s[%d]: %w", setting, i, err)
		}
	}
	return providers, nil
}

func newProvider(list DNSList) (provider, error) {
	list.Zone = addresses.FoldDomain(list.Zone)
	list.Name = cmp.Or(list.Name, list.Zone)
	if !addresses.IsDomain(list.Zone) {
		return provider{}, fmt.Errorf(`the Zone of %q is not a domain such as "bl.example.org"`, list.Name)
	}
	if len(list.Answers) > 0 && list.Mask != 0 {
		return provider{}, errors.New("set Answers or Mask, not both")
	}
	answers, err := newNetworks("Answers", list.Answers)
	for i, answer := range answers {
		if !canList(answer.Addr()) {
			return provider{}, fmt.Errorf("%s[%d]: %q never means that a client is listed: use one such as 127.0.0.2", "Answers", i, list.Answers[i])
		}
	}
	return provider{list, answers}, err
}

// canList is false for error codes, and for the address of the web page that a lapsed
// provider's domain gives for every name.
func canList(answer netip.Addr) bool {
	if !answer.Is4() {
		return false
	}
	b := answer.As4()
	return b[0] == 127 && (b[1] != 255 || b[2] != 255) && b != [4]byte{127, 0, 0, 255}
}

// A listing is what a provider says of a client. With no answer, it is not listed.
type listing struct {
	provider *provider
	answer   netip.Addr
	err      error
}

func (l listing) describe(ip netip.Addr) string {
	return fmt.Sprintf("%s lists %s as %s", l.provider.Name, ip, l.answer)
}

func (p *provider) lookUp(ctx context.Context, resolver Resolver, ip netip.Addr) listing {
	records, err := ask(ctx, resolver.LookupIPAddr, reversed(ip)+rooted(p.Zone))
	for _, record := range records {
		answer, _ := netip.AddrFromSlice(record.IP)
		switch answer = answer.Unmap(); {
		case !canList(answer):
			err = fmt.Errorf("the answer %s is an error, not a listing", answer)
		case len(p.answers) > 0 && !p.answers.contains(answer):
		case p.Mask == 0 || answer.As4()[3]&p.Mask != 0:
			return listing{provider: p, answer: answer}
		}
	}
	return listing{provider: p, err: err}
}

// lookUpAll asks all the providers at once, so that a dead one uses up no other's time.
func (d dns) lookUpAll(ctx context.Context, providers []provider, ip netip.Addr) []listing {
	ctx, cancel := context.WithTimeout(ctx, d.timeout)
	defer cancel()
	listings := make([]listing, len(providers))
	var group sync.WaitGroup
	for i := range providers {
		group.Go(func() { listings[i] = providers[i].lookUp(ctx, d.resolver, ip) })
	}
	group.Wait()
	return listings
}

// reversed returns the labels that stand for ip in a list's zone (RFC 5782, 2.1 and 2.4).
func reversed(ip netip.Addr) string {
	var name strings.Builder
	for _, b := range slices.Backward(ip.AsSlice()) {
		if ip.Is4() {
			fmt.Fprintf(&name, "%d.", b)
		} else {
			fmt.Fprintf(&name, "%x.%x.", b&15, b>>4)
		}
	}
	return name.String()
}
