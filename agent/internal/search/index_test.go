package search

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

var anyText = joinedFrom(24, "a", "b", "AB", "k", "\u017f", "s", "é", "É", "ÿ", "©", "ш", "ẽ", "1", "23", " ", " ", "\t", "\n", "\r\n", "-", "@")

func TestShortcutsNeverChangeWhatAPatternFinds(t *testing.T) {
	sources := joinedFrom(5, "a", "ab", "ba", "s", "é", "a b", " ", "-", "@", "1", `\d`, `\d{2}`, `\s`, `\s+`, `\b`, `\B`, "^", "$", `\A`, `\z`, ".", ".*",
		`\w+`, `[^a]`, `[a1]{2,}`, "(ab|23)", "(ab|1)?", "(ab){0,2}", "|", "(?-i:AB)", `\n`, "(?s:.)", "(@|-)+")
	mailtest.Property(t, func(t *rapid.T) {
		var x Index
		var patterns []*Pattern
		for _, source := range rapid.SliceOfN(sources, 20, 20).Draw(t, "patterns") {
			p, err := x.AddPattern(source)
			if err != nil {
				t.Fatal(err)
			}
			patterns = append(patterns, p)
		}
		x.Build()
		for _, s := range rapid.SliceOfN(anyText, 20, 20).Draw(t, "texts") {
			text := x.Read(s)
			for _, p := range patterns {
				if want := p.re.MatchString(strings.ReplaceAll(s, "\r\n", "\n")); p.Matches(text) != want {
					t.Fatalf("%q in %q: want %v", p.re, s, want)
				}
			}
		}
	})
}

func TestTheIndexFindsWhatAPlainSearchFinds(t *testing.T) {
	phrases := joinedFrom(3, "a", "b", "ab", "a b", "b  a", "é", "s", "1", "a-a")
	mailtest.Property(t, func(t *rapid.T) {
		var x Index
		words := rapid.SliceOfN(phrases, 10, 10).Draw(t, "words")
		terms, err := x.AddWords(words...)
		if err != nil {
			t.Fatal(err)
		}
		x.Build()
		texts := rapid.SliceOfN(anyText, 30, 30).Draw(t, "texts")
		for i, word := range words {
			plain := regexp.MustCompile(`(?i)(^|[^\pL\pN])` + strings.Join(strings.Fields(word), `\s+`) + `($|[^\pL\pN])`)
			for _, s := range texts {
				if want := plain.MatchString(s); x.Read(s).Has(terms[i]) != want {
					t.Fatalf("%q in %q: want %v", word, s, want)
				}
			}
		}
	})
}

func TestTheAlphabetIsOnlyAShortCut(t *testing.T) {
	var a alphabet
	a.learnAlphabet()
	for r := range rune(0x4f00) {
		s := "e" + string(r) + "\u0438" + string(r)
		if cleaned, folded, simple := a.prepare(s); cleaned != clean(s) || folded != fold(cleaned) || simple && r >= 0x80 && simplify(s) != s {
			t.Errorf("%U gave %q and %q", r, cleaned, folded)
		}
	}
}

// FuzzWords checks that a phrase is found in a text that holds it.
func FuzzWords(f *testing.F) {
	for _, seed := range []string{"Große <b>Chance</b> 免 费\u200b $5", "ｶﾞ\x01ﬁ™ ¨", "İı ’ ﷺ"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, phrase string) {
		var x Index
		terms, err := x.AddWords(phrase)
		if err != nil {
			return
		}
		if x.Build(); !x.Read("a \n" + phrase + "\n b").HasAny(terms) {
			t.Errorf("%q is not found", phrase)
		}
	})
}
