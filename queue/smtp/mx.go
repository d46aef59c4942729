package smtp

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"sync"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/punycode"
)

// The limits of one Send (RFC 5321, 5.1).
const (
	maxDomainsAtOnce    = 16
	maxExchangers       = 5
	maxAddressesPerKind = 2 // of IPv4 and of IPv6, for each exchanger
)

// sendToExchangers settles every recipient. Domains are served side by side, so
// that a slow one does not hold up the rest.
func (c *Client) sendToExchangers(ctx context.Context, whole *job) {
	jobs := map[string]*job{}
	for _, i := range whole.pending {
		domain, err := punycode.Domain(whole.env.Recipients[i].Address.Domain())
		if err != nil {
			whole.results[i] = &envelope.Status{Code: 553, Enhanced: "5.1.2", Text: "The recipient's domain is invalid", Err: err}
			continue
		}
		if jobs[domain] == nil {
			jobs[domain] = &job{env: whole.env, msg: whole.msg, results: whole.results}
		}
		jobs[domain].pending = append(jobs[domain].pending, i)
	}
	var running sync.WaitGroup
	slots := make(chan struct{}, maxDomainsAtOnce)
	for domain, j := range jobs {
		send := func() {
			// This stands if a callback ends the goroutine, as no outcome would mean success.
			err := errors.New("smtp: a callback called runtime.Goexit")
			defer func() {
				j.settle(err)
				<-slots
			}()
			err = shield(func() error { return c.sendToDomain(ctx, domain, j) })
		}
		if slots <- struct{}{}; len(jobs) == 1 {
			send()
		} else {
			running.Go(send)
		}
	}
	running.Wait()
}

// sendToDomain remembers a dead domain as a whole, since its first server may be
// off the dead list again by the time that its last has timed out.
func (c *Client) sendToDomain(ctx context.Context, domain string, j *job) error {
	key := server{name: domain}
	return c.shares.within(ctx, domain, func() error {
		if err := c.dead.recall(key); err != nil {
			return err
		}
		dead, err := c.tryServers(ctx, domain, j)
		if dead {
			c.dead.record(key, err)
		}
		return err
	})
}

// tryServers tries servers in turn until one gives the recipients their outcomes.
// dead says that it tried at least one, and that none could take any mail.
func (c *Client) tryServers(ctx context.Context, domain string, j *job) (dead bool, _ error) {
	var tried, alive bool
	var failure error
	for to, err := range c.servers(ctx, domain) {
		if err != nil {
			failure = cmp.Or(failure, err)
			continue
		}
		if err = c.dead.recall(to); err == nil {
			if err = c.sendTo(ctx, to, j); isServerFault(err) {
				c.dead.record(to, err)
				tried = true
			} else {
				c.dead.record(to, nil)
				alive = true
			}
		}
		if err == nil || j.final || isPermanent(err) || ctx.Err() != nil {
			return false, err
		}
		failure = err
	}
	return tried && !alive && ctx.Err() == nil, interrupted(ctx, failure)
}

// servers yields, best first, each server of a domain or the reason that one is
// missing. It yields at least once.
func (c *Client) servers(ctx context.Context, domain string) iter.Seq2[server, error] {
	return func(yield func(server, error) bool) {
		if literal, ok := strings.CutPrefix(domain, "["); ok {
			ip := strings.TrimPrefix(strings.TrimSuffix(literal, "]"), "ipv6:")
			yield(server{ip, net.JoinHostPort(ip, "25")}, nil)
			return
		}
		hosts, implicit, err := c.exchangers(ctx, domain)
		if err != nil {
			yield(server{}, err)
		}
		for _, host := range hosts {
			ips, err := lookUp(ctx, c, "address", host, c.config.Resolver.LookupIPAddr)
			switch {
			case err != nil || len(ips) > 0:
			case implicit:
				err = &envelope.Status{Code: 550, Enhanced: "5.4.4", Text: "The domain " + domain + " does not exist, or has no mail server"}
			default:
				err = &envelope.Status{Code: 451, Enhanced: "4.4.4", Text: "The mail server " + host + " has no address"}
			}
			if err != nil && !yield(server{}, err) {
				return
			}
			for _, ip := range someOfEachKind(ips) {
				if !yield(server{host, net.JoinHostPort(ip.String(), "25")}, nil) {
					return
				}
			}
		}
	}
}

// exchangers returns the hosts of a domain, best first. They are implicit if it has
// no MX record and so stands for itself.
func (c *Client) exchangers(ctx context.Context, domain string) (hosts []string, implicit bool, err error) {
	records, err := lookUp(ctx, c, "MX", domain, c.config.Resolver.LookupMX)
	if err != nil {
		return nil, false, err
	}
	if implicit = len(records) == 0; implicit {
		records = []*net.MX{{Host: domain}}
	}
	records = slices.DeleteFunc(slices.Clone(records), func(mx *net.MX) bool { return hostOf(mx) == "" })
	if len(records) == 0 { // RFC 7505
		return nil, false, &envelope.Status{Code: 556, Enhanced: "5.1.10", Text: "The domain " + domain + " accepts no mail"}
	}
	rand.Shuffle(len(records), func(i, j int) { records[i], records[j] = records[j], records[i] })
	slices.SortStableFunc(records, func(a, b *net.MX) int { return cmp.Compare(a.Pref, b.Pref) })
	// If we are listed ourselves, only a better exchanger brings the mail closer.
	self := slices.IndexFunc(records, func(mx *net.MX) bool { return strings.EqualFold(hostOf(mx), c.config.Hostname) })
	for _, mx := range records[:min(len(records), maxExchangers)] {
		if self < 0 || mx.Pref < records[self].Pref {
			hosts = append(hosts, hostOf(mx))
		}
	}
	if len(hosts) == 0 {
		return nil, false, &envelope.Status{Code: 554, Enhanced: "5.3.5", Text: "Mail for " + domain + " would loop back to this server"}
	}
	return hosts, implicit, nil
}

func hostOf(mx *net.MX) string { return strings.ToLower(strings.TrimSuffix(mx.Host, ".")) }

// lookUp returns no error for a name that has no records. The name is rooted, or
// the resolver's search list could send mail to the wrong place.
func lookUp[T any](ctx context.Context, c *Client, kind, name string, query func(context.Context, string) ([]T, error)) ([]T, error) {
	key := server{name: name, address: kind}
	if err := c.dead.recall(key); err != nil {
		return nil, err
	}
	bounded, cancel := c.config.connecting(ctx)
	defer cancel()
	records, err := query(bounded, name+".")
	// A resolver may return the valid records together with an error about the rest.
	if dnsErr, ok := errors.AsType[*net.DNSError](err); err == nil || len(records) > 0 || ok && dnsErr.IsNotFound {
		c.dead.record(key, nil)
		return records, nil
	}
	err = &envelope.Status{Code: 451, Enhanced: "4.4.3", Text: "The " + kind + " lookup failed for " + name, Err: err}
	if ctx.Err() == nil {
		c.dead.record(key, err)
	}
	return nil, err
}

// someOfEachKind keeps a broken IPv6 route from using up all attempts.
func someOfEachKind(ips []net.IPAddr) (chosen []net.IPAddr) {
	count := map[bool]int{}
	for _, ip := range ips {
		is4 := ip.IP.To4() != nil
		if count[is4]++; count[is4] <= maxAddressesPerKind {
			chosen = append(chosen, ip)
		}
	}
	return chosen
}
