package filter

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"
)

// A Resolver answers DNS questions, as *[net.Resolver] does. It is called from several
// goroutines at once, with names that end in a dot, and should return once ctx ends.
//
// No records, or a *[net.DNSError] with IsNotFound, means that there are none. Any other
// error is an outage.
type Resolver interface {
	LookupIPAddr(ctx context.Context, host string) ([]net.IPAddr, error)
	LookupTXT(ctx context.Context, name string) ([]string, error)
	LookupMX(ctx context.Context, name string) ([]*net.MX, error)
	LookupAddr(ctx context.Context, addr string) ([]string, error)
}

// dns is a resolver with the deadline for all the questions of one decision.
type dns struct {
	resolver Resolver
	timeout  time.Duration
}

func newDNS(resolver Resolver, timeout, fallback time.Duration) (dns, error) {
	if timeout < 0 {
		return dns{}, fmt.Errorf("%s: %v is negative, and DNS needs a deadline", "Timeout", timeout)
	}
	if resolver == nil {
		resolver = net.DefaultResolver
	}
	return dns{resolver, cmp.Or(timeout, fallback)}, nil
}

// ask puts one question. Its error is always an outage, and leaves out the name, since
// the zone of a paid list holds its key.
func ask[T any](ctx context.Context, lookup func(context.Context, string) ([]T, error), name string) (records []T, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			records, err = nil, fmt.Errorf("the resolver panicked: %v", cause)
		}
	}()
	records, err = lookup(ctx, name)
	if failure, ok := errors.AsType[*net.DNSError](err); ok {
		if failure.IsNotFound {
			return nil, nil
		}
		err = errors.New(cmp.Or(failure.Err, "the look-up failed"))
	}
	return records, err
}

// rooted keeps a resolver from trying the name under its search domains.
func rooted(name string) string { return strings.TrimSuffix(name, ".") + "." }
