package msgfile

import (
	"fmt"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/envelope"
)

func TestParsePath(t *testing.T) {
	for _, c := range []struct{ value, addresses, params, invalid string }{
		{"a@x.example", "[a@x.example]", "", ""},
		{"a=b@x.example RET=FULL", "[a=b@x.example]", "RET=FULL", ""},
		{"a@x.example AUTH=<b@x.example>", "[a@x.example]", "AUTH=<b@x.example>", ""},
		{"<a@x.example>\tSMTPUTF8 auth=<b>", "[a@x.example]", "SMTPUTF8 auth=<b>", ""},
		{"<a@x.example>; NOTIFY=NEVER;", "[a@x.example]", "NOTIFY=NEVER;", ""},
		{`<"a> b=c"@x.example> RET=HDRS`, `["a> b=c"@x.example]`, "RET=HDRS", ""},
		{"Ann Lee <a@x.example> RET=HDRS", "[a@x.example]", "RET=HDRS", ""},
		{"b@x.example Lee <a@x.example>", "[a@x.example]", "", ""},
		{"=?koi8-r?B?4c7OwQ==?= <a@x.example>", "[a@x.example]", "", ""},
		{`"3.5" disks, Ltd" <a@x.example> NOTIFY=DELAY`, "[a@x.example]", "NOTIFY=DELAY", ""},
		{`"x" <b@x.example> k=v "" <a@x.example>`, "[a@x.example]", "", ""},
		{`"x" <b@x.example>, "y" <a@x.example>`, "[a@x.example]", "", `"x" <b@x.example>`},
		{"a@x.example, b=c@x.example; <d@x.example>", "[a@x.example b=c@x.example d@x.example]", "", ""},
		{"<nobody> NOTIFY=NEVER", "[]", "NOTIFY=NEVER", "<nobody>"},
		{"a@x.example b@x.example", "[]", "", "a@x.example b@x.example"},
		{"", "[]", "", ""},
	} {
		got := parsePath(c.value)
		if fmt.Sprint(got.addresses) != c.addresses || got.params != c.params || strings.Join(got.invalid, "|") != c.invalid {
			t.Errorf("%s gave %+v", c.value, got)
		}
	}
}

// No display name can choose a recipient.
func FuzzParsePath(f *testing.F) {
	f.Add(`x" <b@x.example>, "y`)
	f.Add(`<"a\"@b> RET=FULL`)
	f.Fuzz(func(t *testing.T, text string) {
		for _, address := range parsePath(text).addresses {
			if _, err := envelope.ParseAddress(string(address)); err != nil {
				t.Error(err)
			}
		}
		if got := parsePath(`"` + text + `" <a@x.example>`); fmt.Sprint(got.addresses) != "[a@x.example]" || got.params != "" {
			t.Errorf("got %+v", got)
		}
	})
}
