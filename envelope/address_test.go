package envelope_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/envelope"
)

func TestParseAddress(t *testing.T) {
	valid := map[string]envelope.Address{
		"mary@example.net":            "mary@example.net",
		"o'neil+tag@Example.NET":      "o'neil+tag@Example.NET",
		"root@localhost":              "root@localhost",
		`"mary"@example.net`:          "mary@example.net",
		`"mary major"@example.net`:    `"mary major"@example.net`,
		`"a@b\"c"@example.net`:        `"a@b\"c"@example.net`,
		"märy@bücher.example":         "märy@bücher.example",
		"mary@[192.0.2.1]":            "mary@[192.0.2.1]",
		"mary@[IPv6:2001:db8::1]":     "mary@[IPv6:2001:db8::1]",
		"mary@build_host.example.net": "mary@build_host.example.net",
	}
	for text, want := range valid {
		if got, err := envelope.ParseAddress(text); got != want || err != nil {
			t.Errorf("ParseAddress(%q) = %q, %v; want %q", text, got, err, want)
		}
	}
	for _, text := range []string{
		"", "mary", "@example.net", "mary@", "a@@example.net", "a b@example.net", "<a@example.net>", ".a@example.net",
		"a..b@example.net", "a@example..net", "a@-example.net", "a@example.net\r\nDATA", "\"a\r\nb\"@example.net", `""@example.net`,
		`"a"b@example.net`, "a\x00@example.net", "a\xe9@example.net", "a\u200b@example.net", "a@[2001:db8::1]", "a@[nonsense]",
		"a@" + strings.Repeat("x", 64) + ".example", strings.Repeat("a", 250) + "@example.net",
	} {
		if got, err := envelope.ParseAddress(text); err == nil {
			t.Errorf("ParseAddress(%q) = %q, want an error", text, got)
		}
	}
}

func TestAddressParts(t *testing.T) {
	a := envelope.Address(`"M@ry"@Example.NET`)
	if a.Local() != `"M@ry"` || a.Domain() != "example.net" || a.Canonical() != `"M@ry"@example.net` {
		t.Errorf("got %q, %q, %q", a.Local(), a.Domain(), a.Canonical())
	}
	if envelope.Address("a@maİl.example").Canonical() == "a@mail.example" {
		t.Error("two domains became one")
	}
	if null := envelope.Address(""); null.Canonical() != "" || null.Domain() != "" {
		t.Errorf("the null sender gave %q, %q", null.Canonical(), null.Domain())
	}
}

// listCases gives each entry's address, or "!" and the text of an invalid one.
var listCases = map[string][]string{
	"":                                          nil,
	"undisclosed-recipients:;":                  nil,
	"a@x, b@y":                                  {"a@x", "b@y"},
	"a@x; Ann <b@y>;,":                          {"a@x", "b@y"},
	"a@x,\r\n\tb@y":                             {"a@x", "b@y"},
	"Team: a@x, B <b@y>;, c@z":                  {"a@x", "b@y", "c@z"},
	"Doe, Jane <a@x>, Roe, R., PhD <b@y>":       {"a@x", "b@y"},
	`"Doe, Jane" <a@x>`:                         {"a@x"},
	`""Shop" desk" <a@x>`:                       {"a@x"},
	"a@x <b@y>":                                 {"b@y"},
	`"a@x, c@z" <b@y>`:                          {"b@y"},
	"a@x (Ann, (or) c@z)":                       {"a@x"},
	"Pete(a \\) chap) <p(his)@x.test(own)>":     {"p@x.test"},
	"jdoe@test  . example":                      {"jdoe@test.example"},
	`"a b".c@x`:                                 {`"a b.c"@x`},
	"<@r1,@r2:a@x>, b@y":                        {"a@x", "b@y"},
	"=?utf-8?Q?Doe,_J\"?= <a@x>, b@y":           {"a@x", "b@y"},
	"Ren\xe9 <a@x>":                             {"a@x"},
	"\"\x95\\\" <a@x>, \"B\" <b@y>":             {"a@x", "b@y"},
	"\x1b$B<\",;\x1b(B <a@x>":                   {"a@x"},
	"[EXT] Ann <a@[IPv6:::1]>":                  {"a@[IPv6:::1]"},
	`"Ann <a@x>, b@y`:                           {"a@x", "b@y"},
	"Ann :( <a@x>, b@y":                         {"a@x", "b@y"},
	"a@x, b@@y":                                 {"a@x", "!b@@y"},
	"not an address":                            {"!not an address"},
	"ann, b@y":                                  {"!ann", "b@y"},
	"ann; Bob <b@y>":                            {"!ann", "b@y"},
	`ann, "Bob" <b@y>`:                          {"!ann", "b@y"},
	"ann.example.net, Bob <b@y>":                {"!ann.example.net", "b@y"},
	"a@x b@y":                                   {"!a@x b@y"},
	"A <a@x> B <b@y>":                           {"!A <a@x> B <b@y>"},
	"<a@x> b@y":                                 {"!<a@x> b@y"},
	"A <a@x, b@y":                               {"!A <a@x", "b@y"},
	`A 5" <a@x>, B 6" <b@y>`:                    {`!" <a@x>, B 6"`, "b@y"},
	`"A <a@x>, "B <b@y>`:                        {`!"A <a@x>, "`, "b@y"},
	`"A <a@x>, B"<b@y>`:                         {"b@y"},
	"\u00a0a@x\u200b, <\u202ab@y\u202c>,\u00a0": {"a@x", "b@y"},
	"a@x\xa0, \xa0b@y":                          {"a@x", "b@y"},
	"a\u200bb@x":                                {"!a\u200bb@x"},
	"<Undisclosed-Recipient:;>, b@y":            {"b@y"},
	"<>":                                        {"!<>"},
	`"A <a@x>, "B" <b@y>`:                       {`!"A <a@x>, "`, "b@y"},
}

func TestParseAddressList(t *testing.T) {
	for list, want := range listCases {
		var got []string
		for entry := range envelope.ParseAddressList(list) {
			if entry.Address == "" {
				got = append(got, "!"+list[entry.Start:entry.End])
			} else {
				got = append(got, string(entry.Address))
			}
		}
		if !slices.Equal(got, want) {
			t.Errorf("%q gave %q, want %q", list, got, want)
		}
	}
}

func TestListEntryEnclosesTheAddressAlone(t *testing.T) {
	const list = `"Ann" <ann@example.net> (home)`
	if entry := slices.Collect(envelope.ParseAddressList(list))[0]; list[entry.Start:entry.End] != "ann@example.net" {
		t.Errorf("got %q", list[entry.Start:entry.End])
	}
}

func FuzzParseAddressList(f *testing.F) {
	for list := range listCases {
		f.Add(list)
	}
	f.Fuzz(func(t *testing.T, list string) {
		end := 0
		for entry := range envelope.ParseAddressList(list) {
			if entry.Start < end || entry.End <= entry.Start || entry.End > len(list) {
				t.Fatalf("entry %+v is out of order", entry)
			}
			if end = entry.End; entry.Address == "" {
				continue
			}
			if again, err := envelope.ParseAddress(string(entry.Address)); again != entry.Address {
				t.Fatalf("%q parses again as %q, %v", entry.Address, again, err)
			}
		}
	})
}

// The throughput of each shape should not fall as its length grows.
func BenchmarkParseAddressList(b *testing.B) {
	for name, unit := range map[string]string{"addresses": "Ann <ann@example.net>, ", "parentheses": "(", "words": "=?a", "names": "a, "} {
		for _, count := range []int{1000, 100_000} {
			list := strings.Repeat(unit, count)
			b.Run(fmt.Sprint(name, "/", count), func(b *testing.B) {
				b.SetBytes(int64(len(list)))
				for b.Loop() {
					_ = slices.Collect(envelope.ParseAddressList(list))
				}
			})
		}
	}
}
