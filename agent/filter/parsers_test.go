package filter

import (
	"net/netip"
	"strings"
	"testing"
)

func TestParseReceived(t *testing.T) {
	const ip4, ip6 = "192.0.2.7", "2001:db8::7"
	for received, want := range map[string][2]string{
		"from a.example (a.example [192.0.2.7]) by mx (Postfix) id 1":                       {ip4, "a.example"},
		"from a (unknown [IPv6:2001:db8::7])\t(using TLSv1.3 (256/256 bits)) by mx":         {ip6, "a"},
		`from a (a [192.0.2.7]) (Client CN "10.0.0.1", Issuer "x" (not verified)) by mx`:    {ip4, "a"},
		"from a (user@a [192.0.2.7] (may be forged)) by mx":                                 {ip4, "a"},
		"from a (10.0.0.1 [192.0.2.7]) by mx":                                               {ip4, "a"},
		"from a.example (192.0.2.7) by mx.example (10.0.0.1) with Microsoft SMTP Server":    {ip4, "a.example"},
		"from [10.0.0.1] (unknown [192.0.2.7]) by mx":                                       {ip4, "[10.0.0.1]"},
		"from by ([192.0.2.7]) by mx ([10.0.0.1])":                                          {ip4, "by"},
		"from rdns.example ([192.0.2.7]:4711 helo=[10.0.0.1]) by mx with esmtp (Exim 4.96)": {ip4, "[10.0.0.1]"},
		"from [192.0.2.7] (port=4711 helo=x@10.0.0.1) by mx":                                {ip4, "x@10.0.0.1"},
		"from unknown (HELO 10.0.0.1) (user@192.0.2.7) by mx":                               {ip4, "10.0.0.1"},
		"from 10.0.0.1 by mx":                        {"", "10.0.0.1"},
		"by mx (Postfix, from userid 0) (192.0.2.7)": {},
		"": {},
	} {
		ip, _ := netip.ParseAddr(want[0])
		if got := parseReceived(received); got != (peer{ip, want[1]}) {
			t.Errorf("%s: got %v, want %v", received, got, want)
		}
	}
}

// FuzzReceived checks that no HELO name changes the address that a server wrote.
func FuzzReceived(f *testing.F) {
	f.Add("[10.0.0.1]")
	f.Add(`from a (b (c\) [::1]`)
	f.Fuzz(func(t *testing.T, helo string) {
		parseReceived(helo)
		if helo == "" || strings.ContainsAny(helo, " \t") {
			return
		}
		if got := parseReceived("from " + helo + " (unknown [192.0.2.7]) by mx ([10.0.0.1])"); got.ip.String() != "192.0.2.7" {
			t.Errorf("got %v", got)
		}
	})
}
