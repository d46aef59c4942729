package mailtest

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// CheckRecord compares the features of an API with the file that records them,
// one to a line. A recorded feature that has gone is an incompatible change. A new
// one fails too, until it is added by running the test with RECORD_API=1, which
// never removes a line.
func CheckRecord(t testing.TB, path string, features []string) {
	t.Helper()
	data, err := os.ReadFile(path)
	Must(t, err)
	recorded := strings.FieldsFunc(string(data), func(r rune) bool { return r == '\n' || r == '\r' })
	for _, feature := range recorded {
		if !slices.Contains(features, feature) {
			t.Errorf("incompatible change: this is gone or different: %s", feature)
		}
	}
	if os.Getenv("RECORD_API") == "1" {
		all := slices.Compact(slices.Sorted(slices.Values(append(recorded, features...))))
		Must(t, os.WriteFile(path, []byte(strings.Join(all, "\n")+"\n"), 0o644))
		return
	}
	for _, feature := range features {
		if !slices.Contains(recorded, feature) {
			t.Errorf("new, and frozen once released; run with RECORD_API=1 to record it: %s", feature)
		}
	}
}

// CodeBlocks returns the fenced blocks of one language in a Markdown file.
func CodeBlocks(t testing.TB, path, language string) []string {
	t.Helper()
	data, err := os.ReadFile(path)
	Must(t, err)
	var blocks []string
	for _, rest := range strings.Split(strings.ReplaceAll(string(data), "\r\n", "\n"), "```"+language+"\n")[1:] {
		block, _, _ := strings.Cut(rest, "```")
		blocks = append(blocks, block)
	}
	return blocks
}

// Docs returns the README and each page of the manual, given the module's root.
func Docs(t testing.TB, root string) []string {
	t.Helper()
	top, err := filepath.Glob(filepath.Join(root, "docs", "*.md"))
	Must(t, err)
	nested, err := filepath.Glob(filepath.Join(root, "docs", "*", "*.md"))
	Must(t, err)
	return slices.Concat([]string{filepath.Join(root, "README.md")}, top, nested)
}
