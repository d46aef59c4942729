package punycode_test

import (
	"strings"
	"testing"

	"golang.org/x/net/idna"

	"github.com/mailroot/mailroot/internal/punycode"
)

var domains = []string{"Example.COM", "BÜCHER.example", "maİl.example", "straße.example", "bu\u0308cher.example", "例え。テスト", "ｅｘ.пример.рф", "ليهمابتكلموشعربي.example"}

func TestAgreesWithTheIDNAPackage(t *testing.T) {
	for _, domain := range domains {
		want, _ := idna.Lookup.ToASCII(domain)
		if got, err := punycode.Domain(domain); !strings.EqualFold(got, want) || err != nil {
			t.Errorf("%s gave %q, %v; want %q", domain, got, err, want)
		}
	}
	for _, domain := range []string{strings.Repeat("ü", 60) + ".example", "a\xff.example", "a／b.example", "\u032a.example", "ü\r\n.example"} {
		if got, err := punycode.Domain(domain); err == nil {
			t.Errorf("%q gave %q", domain, got)
		}
	}
}

func FuzzDomain(f *testing.F) {
	for _, domain := range domains {
		f.Add(domain)
	}
	f.Fuzz(func(t *testing.T, domain string) {
		got, err := punycode.Domain(domain)
		if err != nil || got == domain || strings.Contains(strings.ToLower(domain), "xn--") {
			return
		}
		// Its errors are about which letters may be registered, which Domain leaves to the DNS.
		decoded, _ := idna.Punycode.ToUnicode(got)
		if again, _ := idna.Punycode.ToASCII(decoded); again != got || strings.Count(decoded, ".") != strings.Count(got, ".") {
			t.Fatalf("%q gave %q, which decodes as %q", domain, got, decoded)
		}
	})
}
