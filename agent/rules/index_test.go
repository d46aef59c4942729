package rules

import (
	"regexp"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/mailroot/mailroot/internal/mailtest"
)

func joinedFrom(most int, pieces ...string) *rapid.Generator[string] {
	return rapid.Map(rapid.SliceOfN(rapid.SampledFrom(pieces), 1, most), func(list []string) string { return strings.Join(list, "") })
}

var anyText = joinedFrom(24, "a", "b", "AB", "k", "\u017f", "s", "é", "É", "1", "23", " ", " ", "\t", "\n", "\r\n", "-", "@")

func TestShortcutsNeverChangeWhatAPatternFinds(t *testing.T) {
	sources := joinedFrom(5, "a", "ab", "ba", "s", "é", "a b", " ", "-", "@", "1", `\d`, `\d{2}`, `\s`, `\s+`, `\b`, `\B`, "^", "$", `\A`, `\z`, ".", ".*",
		`\w+`, `[^a]`, `[a1]{2,}`, "(ab|23)", "(ab|1)?", "(ab){0,2}", "|", "(?-i:AB)", `\n`, "(?s:.)", "(@|-)+")
	mailtest.Property(t, func(t *rapid.T) {
		var x index
		var patterns []*pattern
		for _, source := range rapid.SliceOfN(sources, 20, 20).Draw(t, "patterns") {
			p, err := compilePattern(source, &x)
			if err != nil {
				t.Fatal(err)
			}
			patterns = append(patterns, p)
		}
		x.build()
		for _, s := range rapid.SliceOfN(anyText, 20, 20).Draw(t, "texts") {
			text := x.read(s)
			for _, p := range patterns {
				if want := p.re.MatchString(strings.ReplaceAll(s, "\r\n", "\n")); p.matches(text) != want {
					t.Fatalf("%q in %q: want %v", p.re, s, want)
				}
			}
		}
	})
}

func TestTheIndexFindsWhatAPlainSearchFinds(t *testing.T) {
	phrases := joinedFrom(3, "a", "b", "ab", "a b", "b  a", "é", "s", "1", "a-a")
	mailtest.Property(t, func(t *rapid.T) {
		var x index
		words := rapid.SliceOfN(phrases, 10, 10).Draw(t, "words")
		terms, err := x.addWords(words)
		if err != nil {
			t.Fatal(err)
		}
		x.build()
		texts := rapid.SliceOfN(anyText, 30, 30).Draw(t, "texts")
		for i, word := range words {
			plain := regexp.MustCompile(`(?i)(^|[^\pL\pN])` + strings.Join(strings.Fields(word), `\s+`) + `($|[^\pL\pN])`)
			for _, s := range texts {
				if want := plain.MatchString(s); x.read(s).has(terms[i]) != want {
					t.Fatalf("%q in %q: want %v", word, s, want)
				}
			}
		}
	})
}

func TestTheAlphabetIsOnlyAShortCut(t *testing.T) {
	var a alphabet
	a.learnAlphabet()
	for r := range rune(0x2200) {
		s := "e" + string(r) + "\u0438" + string(r)
		if cleaned, folded := a.prepare(s); cleaned != clean(s) || folded != mapNonASCII(cleaned, foldRune) {
			t.Errorf("%U gave %q and %q", r, cleaned, folded)
		}
	}
}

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
		for _, at := range []int{topOf(s), bottomOf(s)} {
			if shown, _ := htmlText(s[:at] + "<p>NOTICE</p>"); !strings.HasSuffix(shown, "NOTICE") {
				t.Fatalf("a notice at %d is not shown: %q", at, shown)
			}
		}
	})
}
