// Package punycode spells internationalized domains as the DNS does. It stands in
// for golang.org/x/net/idna, which the core packages promise not to link, and
// unlike that it does not check a label against the rules for registering one.
package punycode

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"github.com/mailroot/mailroot/internal/charset"
)

// Domain returns domain with each non-ASCII label as an A-label (RFC 5890), after
// the mapping of RFC 5895, 2. An ASCII domain is returned as it is.
func Domain(domain string) (string, error) {
	const maxLabel = 63
	if charset.IsASCII(domain) {
		return domain, nil
	}
	mapped := strings.ReplaceAll(charset.LowerDomain(norm.NFKC.String(domain)), "\u3002", ".")
	labels := strings.Split(mapped, ".")
	for i, label := range labels {
		first, _ := utf8.DecodeRuneInString(label) // a mark cannot lead (RFC 5891, 5.4)
		if !charset.IsASCII(label) && utf8.RuneCountInString(label) <= maxLabel && !unicode.IsMark(first) {
			labels[i] = "xn--" + encode([]rune(label))
		}
		if len(labels[i]) > maxLabel || !utf8.ValidString(domain) || strings.ContainsFunc(labels[i], notInHostname) {
			return "", fmt.Errorf("the domain %.300q has no ASCII form", domain)
		}
	}
	return strings.Join(labels, "."), nil
}

func notInHostname(r rune) bool { return r != '-' && !strings.ContainsRune(digits, r) }

// The parameters of RFC 3492, 5.
const (
	digits      = "abcdefghijklmnopqrstuvwxyz0123456789"
	base        = len(digits)
	tMin, tMax  = 1, 26
	skew, damp  = 38, 700
	initialBias = 72
)

// encode follows RFC 3492, 6.3. A label is too short for anything to overflow.
func encode(label []rune) string {
	var out []byte
	for _, r := range label {
		if r < utf8.RuneSelf {
			out = append(out, byte(r))
		}
	}
	basic := len(out)
	if basic > 0 {
		out = append(out, '-')
	}
	delta, bias := 0, initialBias
	for next, handled := rune(utf8.RuneSelf), basic; handled < len(label); next++ {
		least := utf8.MaxRune
		for _, r := range label {
			if r >= next {
				least = min(least, r)
			}
		}
		delta, next = delta+int(least-next)*(handled+1), least
		for _, r := range label {
			if r < next {
				delta++
			} else if r == next {
				out = appendNumber(out, delta, bias)
				bias = adapt(delta, handled+1, handled == basic)
				delta, handled = 0, handled+1
			}
		}
		delta++
	}
	return string(out)
}

func appendNumber(out []byte, n, bias int) []byte {
	for k := base; ; k += base {
		threshold := min(max(k-bias, tMin), tMax)
		if n < threshold {
			return append(out, digits[n])
		}
		out = append(out, digits[threshold+(n-threshold)%(base-threshold)])
		n = (n - threshold) / (base - threshold)
	}
}

func adapt(delta, points int, first bool) int {
	if first {
		delta /= damp
	} else {
		delta /= 2
	}
	delta += delta / points
	k := 0
	for ; delta > (base-tMin)*tMax/2; k += base {
		delta /= base - tMin
	}
	return k + (base-tMin+1)*delta/(delta+skew)
}
