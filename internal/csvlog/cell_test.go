package csvlog

import (
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"
)

func FuzzCell(f *testing.F) {
	for _, seed := range []string{
		"", "plain text", "+", "+1555@sms.example", " =1", `a;"=1`, "a;-b;;@c", `a,"b"`, "it's", "＝1", "a\r\n", "abcd\x7f", "می\u200cخواهم",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		got := AppendCell(AppendCell(nil, text), "last")
		if want := "," + string(appendCell(nil, text)) + ",last"; string(got) != want {
			t.Fatalf("AppendCell wrote %q, but AppendRow writes %q", got, want)
		}
		cells := Split(nil, got)
		if len(cells) != 3 || Text(cells[2]) != "last" {
			t.Fatalf("%q splits into %q", got, cells)
		}
		ambiguous := strings.Contains(text, "'") && strings.ContainsAny(text, formulaSigns) || strings.Contains(text, `\u200`)
		spelt := !utf8.ValidString(text) || strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsGraphic(r) && r != 0x200c })
		if back := Text(cells[1]); back != text && !ambiguous && !spelt {
			t.Fatalf("%q came back as %q", text, back)
		}
	})
}
