package msgfile

import (
	"cmp"
	"fmt"
	"log/slog"
	"math"
	"strings"
	"sync/atomic"
	"time"

	"github.com/mailroot/mailroot/internal/charset"
	"github.com/mailroot/mailroot/internal/product"
)

// The hard limits: how far a file is read, unless a setting is higher.
const (
	hardMessageSize = 150 << 20
	hardHeaderSize  = 4 << 20
	hardRecipients  = 50_000
)

// Settings are those that the Pickup and Replay parsers share and document.
type Settings struct {
	Product, Hostname, DefaultDomain string
	Now                              func() time.Time
	NewID                            func() string
	LegacyCharset                    string
	UnstuffDots                      bool
	MaxMessageSize                   int64
	MaxHeaderSize, MaxRecipients     int
	Logger                           *slog.Logger

	// WarnedOfDots outlives the file, so that the warning comes once.
	WarnedOfDots *atomic.Bool
}

// complete checks the settings and fills in the defaults.
func (s *Settings) complete() error {
	const domain = "an ASCII domain name"
	switch {
	case s.Product != "" && !isWords(s.Product):
		return badSetting("Product", s.Product, "ASCII words without punctuation such as ( ) ; or @")
	case s.Hostname != "" && !product.IsDomain(s.Hostname):
		return badSetting("Hostname", s.Hostname, domain)
	case s.DefaultDomain != "" && !product.IsDomain(s.DefaultDomain):
		return badSetting("DefaultDomain", s.DefaultDomain, domain)
	case s.LegacyCharset != "" && (charset.Lookup(s.LegacyCharset) == nil || !isDotAtom(s.LegacyCharset) || isWide(s.LegacyCharset)):
		return badSetting("LegacyCharset", s.LegacyCharset, "the MIME name of an 8-bit charset, such as windows-1251")
	}
	s.Product = cmp.Or(s.Product, product.Name)
	s.Hostname = cmp.Or(s.Hostname, product.Hostname())
	s.DefaultDomain = cmp.Or(s.DefaultDomain, s.Hostname)
	s.LegacyCharset = cmp.Or(s.LegacyCharset, "windows-1252")
	if s.Now == nil {
		s.Now = time.Now
	}
	if s.NewID == nil {
		s.NewID = product.NewID
	}
	// The ceilings leave room for arithmetic.
	s.MaxMessageSize = limit(s.MaxMessageSize, hardMessageSize, math.MaxInt64/8)
	s.MaxHeaderSize = limit(s.MaxHeaderSize, hardHeaderSize, 1<<29)
	s.MaxRecipients = limit(s.MaxRecipients, hardRecipients, 1<<29)
	return nil
}

func limit[T int | int64](setting, fallback, ceiling T) T {
	if setting < 0 {
		return ceiling
	}
	return min(cmp.Or(setting, fallback), ceiling)
}

func badSetting(name, value, want string) error {
	return fmt.Errorf("parser setting %s: %.80q must be %s", name, value, want)
}

// isWords reports whether s can stand in a Received field (RFC 5322, 3.6.7).
func isWords(s string) bool {
	for word := range strings.SplitSeq(s, " ") {
		if !isDotAtom(word) {
			return false
		}
	}
	return len(s) <= maxAtomLength
}

// maxAtomLength keeps the fields that we add within one line.
const maxAtomLength = 255

func isDotAtom(s string) bool {
	previous := byte('.')
	for i := range len(s) {
		switch s[i] {
		case '(', ')', '<', '>', '[', ']', ':', ';', '@', '\\', ',', '"':
			return false
		}
		if s[i] <= ' ' || s[i] > '~' || s[i] == '.' && previous == '.' {
			return false
		}
		previous = s[i]
	}
	return previous != '.' && len(s) <= maxAtomLength
}
