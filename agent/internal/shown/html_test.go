package shown

import (
	"strings"
	"testing"
)

func FuzzHTML(f *testing.F) {
	for _, seed := range []string{`<!DOCTYPE a><html><style>a</style><body a="b" href=c>d<!--[if x]>e<![endif]--></body>`, "<a b='", "<", "</", "<!-->", "<title", "a<style></style"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, s string) {
		end := 0
		for token := range tokens(s) {
			if token.start != end || token.end <= end {
				t.Fatalf("the token %+v follows offset %d", token, end)
			}
			end = token.end
		}
		if end != len(s) {
			t.Fatalf("the tokens end at %d of %d", end, len(s))
		}
		for _, at := range []int{Top(s), Bottom(s)} {
			if text, _ := HTML(s[:at] + "<p>NOTICE</p>"); !strings.HasSuffix(text, "NOTICE") {
				t.Fatalf("a notice at %d is not shown: %q", at, text)
			}
		}
	})
}
