package filter

import (
	"cmp"
	"context"
	"net"
	"slices"
	"strings"

	"blitiri.com.ar/go/spf"

	"github.com/mailroot/mailroot/agent/internal/addresses"
	"github.com/mailroot/mailroot/envelope"
)

// An spfResult is spelled as Exchange stamps it.
type spfResult string

const (
	spfPass      spfResult = "Pass"
	spfNeutral   spfResult = "Neutral"
	spfSoftFail  spfResult = "SoftFail"
	spfFail      spfResult = "Fail"
	spfNone      spfResult = "None"
	spfTempError spfResult = "TempError"
	spfPermError spfResult = "PermError"
)

type identity string

const (
	identityPRA      identity = "pra"
	identityMailFrom identity = "mailfrom"
	identityHelo     identity = "helo"
)

// An spfCheck asks whether one host may send for one address. It is the evaluator's
// resolver too, so that it sees every outage.
type spfCheck struct {
	dns      dns
	from     peer
	identity identity
	address  envelope.Address
	outage   error
}

func (c *spfCheck) domain() string { return addresses.FoldDomain(c.address.Domain()) }

func (c *spfCheck) run(ctx context.Context) (result spfResult, why string) {
	ctx, cancel := context.WithTimeout(ctx, c.dns.timeout)
	defer cancel()
	result, why = c.evaluate(ctx)
	// The evaluator goes on after some failed look-ups, one of which might have matched.
	if c.outage != nil && result != spfPass {
		return spfTempError, "DNS failed: " + c.outage.Error()
	}
	return result, why
}

func (c *spfCheck) evaluate(ctx context.Context) (result spfResult, why string) {
	domain, local := c.domain(), c.address.Local()
	if !addresses.IsDomain(domain) || !strings.Contains(domain, ".") {
		if c.identity == identityPRA {
			return spfFail, "the header names no single responsible address with a domain"
		}
		return spfNone, "there is no domain to ask" // RFC 7208, 4.3
	}
	if strings.Contains(local, "@") {
		local = "postmaster" // the evaluator would take what follows that @ for the domain
	}
	answer, cause := spf.CheckHostWithSender(c.from.ip.AsSlice(), c.from.helo, local+"@"+domain, spf.WithContext(ctx), spf.WithResolver(c))
	switch answer {
	case spf.Pass:
		return spfPass, domain + " permits the client"
	case spf.Fail:
		return spfFail, domain + " does not permit the client"
	case spf.SoftFail:
		return spfSoftFail, domain + " probably does not permit the client"
	case spf.Neutral:
		return spfNeutral, domain + " neither permits nor denies the client"
	case spf.None:
		if c.identity == identityPRA && !c.exists(ctx, domain) {
			return spfFail, domain + " does not exist"
		}
		return spfNone, domain + " has no record"
	}
	why = "the record of " + domain + " is faulty"
	if cause != nil {
		why += ": " + cause.Error()
	}
	return spfPermError, why // run turns an outage into TempError
}

// exists stands in for NXDOMAIN, which a Resolver does not tell from an empty answer.
func (c *spfCheck) exists(ctx context.Context, domain string) bool {
	if _, err := c.LookupMX(ctx, domain); err == nil {
		return true
	}
	if _, err := c.LookupIPAddr(ctx, domain); err == nil {
		return true
	}
	_, err := c.LookupTXT(ctx, domain)
	return err == nil
}

func (c *spfCheck) LookupTXT(ctx context.Context, name string) ([]string, error) {
	records, err := askFor(ctx, c, c.dns.resolver.LookupTXT, rooted(name))
	if c.identity == identityPRA {
		records = recordsForPRA(records)
	}
	return records, err
}

func (c *spfCheck) LookupMX(ctx context.Context, name string) ([]*net.MX, error) {
	return askFor(ctx, c, c.dns.resolver.LookupMX, rooted(name))
}

func (c *spfCheck) LookupIPAddr(ctx context.Context, name string) ([]net.IPAddr, error) {
	return askFor(ctx, c, c.dns.resolver.LookupIPAddr, rooted(name))
}

func (c *spfCheck) LookupAddr(ctx context.Context, addr string) ([]string, error) {
	return askFor(ctx, c, c.dns.resolver.LookupAddr, addr)
}

// askFor gives errors the only two forms that the evaluator knows.
func askFor[T any](ctx context.Context, c *spfCheck, lookup func(context.Context, string) ([]T, error), name string) ([]T, error) {
	records, err := ask(ctx, lookup, name)
	switch {
	case len(records) > 0:
		return records, nil
	case err == nil:
		return nil, &net.DNSError{Err: "no such record", Name: name, IsNotFound: true}
	}
	c.outage = cmp.Or(c.outage, err)
	return nil, &net.DNSError{Err: err.Error(), Name: name, IsTemporary: true}
}

// recordsForPRA lets a record such as "spf2.0/pra ?all" take the place of those for SPF
// (RFC 4406, 3.4). It is how a domain says that its SPF record is not for this check.
func recordsForPRA(records []string) []string {
	var scoped []string
	for _, record := range records {
		version, terms, _ := strings.Cut(record, " ")
		if scopes, ok := strings.CutPrefix(strings.ToLower(version), "spf2.0/"); ok && slices.Contains(strings.Split(scopes, ","), "pra") {
			scoped = append(scoped, "v=spf1 "+terms)
		}
	}
	if scoped == nil {
		return records
	}
	return scoped
}
