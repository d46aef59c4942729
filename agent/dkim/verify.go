package dkim

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"

	msgauth "github.com/emersion/go-msgauth/dkim"

	"github.com/mailroot/mailroot/envelope"
)

// Limits on what a stranger can make the library do.
const (
	maxSignedFields = 256  // it searches the header for each
	maxKeyRecord    = 4096 // a huge RSA key takes seconds
	maxChunks       = 32   // it copies a run of empty lines anew for each
)

// verify returns at least one result. It fails only if the message cannot be read.
func (v *verifier) verify(ctx context.Context, msg *envelope.Message) ([]result, error) {
	var results []result
	fields := slices.Collect(msg.Header.Fields())
	for i, f := range fields {
		if !f.Is(fieldSignature) {
			continue
		}
		if len(results) == v.MaxSignatures {
			return append(results, result{value: resultPolicy, reason: fmt.Sprintf("signatures beyond the first %d are not checked", v.MaxSignatures)}), nil
		}
		// The library checks the top one. Given several, it would call the host's resolver
		// on goroutines of its own, and leave them behind if reading failed.
		header := envelope.NewHeader(slices.Concat(fields[i:i+1], fields[:i], fields[i+1:])...)
		r, err := v.verifyTop(ctx, &envelope.Message{Header: header, Body: msg.Body})
		if err != nil {
			return nil, err
		}
		results = append(results, r)
	}
	if results == nil {
		return []result{{value: resultNone}}, nil
	}
	return results, nil
}

func (v *verifier) verifyTop(ctx context.Context, msg *envelope.Message) (result, error) {
	tags := parseTags(msg.Header.Get(fieldSignature))
	r := result{domain: strings.ToLower(tags["d"]), selector: tags["s"], signature: tags["b"]}
	if r.value, r.reason = screen(tags, &msg.Header); r.value != "" {
		return r, nil
	}
	in := newFeed(ctx, msg)
	in.chunk = max(in.chunk, msg.Size()/maxChunks)
	checks, err := msgauth.VerifyWithOptions(in, &msgauth.VerifyOptions{
		MaxVerifications: 1,
		LookupTXT:        func(name string) ([]string, error) { return v.lookup(ctx, name) },
	})
	if stopped := errors.Join(in.err, ctx.Err()); stopped != nil {
		return r, stopped
	}
	if len(checks) == 0 {
		return r, fmt.Errorf("the signature was not checked: %w", err)
	}
	switch err = checks[0].Err; {
	case err == nil:
		r.value = resultPass
		return r, nil
	case msgauth.IsTempFail(err):
		r.value = resultTempError
	case msgauth.IsPermFail(err):
		r.value = resultPermError
	default:
		r.value = resultFail
	}
	// What follows a colon is detail, and may quote the sender.
	r.reason, _, _ = strings.Cut(strings.TrimPrefix(err.Error(), "dkim: "), ":")
	return r, nil
}

// screen returns the result for a signature that is not worth a look-up.
func screen(tags map[string]string, header *envelope.Header) (value, reason string) {
	_, partial := tags["l"]
	switch {
	case !isDNSName(Key{Domain: tags["d"], Selector: tags["s"]}.name()):
		return resultPermError, "malformed domain or selector"
	case strings.Count(tags["h"], ":") >= maxSignedFields:
		return resultPolicy, "too many signed fields"
	case partial: // RFC 6376, 8.2
		return resultPolicy, "only a part of the body is signed"
	case len(header.Values("From")) > 1: // RFC 6376, 8.15
		return resultPolicy, "more than one From field"
	}
	return "", ""
}

// lookup returns errors in the form by which the library tells the temporary ones.
func (v *verifier) lookup(ctx context.Context, name string) ([]string, error) {
	if v.Timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, v.Timeout)
		defer cancel()
	}
	records, err := v.Resolver.LookupTXT(ctx, name+".")
	if dns, ok := errors.AsType[*net.DNSError](err); err != nil && (!ok || !dns.IsNotFound) {
		return nil, &net.DNSError{IsTemporary: true}
	}
	if len(records) == 0 || len(records[0]) > maxKeyRecord {
		return nil, &net.DNSError{IsNotFound: true}
	}
	return records, nil
}

// parseTags reads a tag list without its white space (RFC 6376, 3.2). The library
// refuses one in which a tag is repeated.
func parseTags(list string) map[string]string {
	tags := map[string]string{}
	for tag := range strings.SplitSeq(list, ";") {
		name, value, _ := strings.Cut(tag, "=")
		tags[strings.TrimSpace(name)] = strings.Join(strings.Fields(value), "")
	}
	return tags
}
