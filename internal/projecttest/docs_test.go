package projecttest

import (
	"encoding/json"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/internal/mailtest"
)

// A snippet that is not a whole file is the body of this function.
const frame = `package snippet

%s

func _(ctx context.Context, env *envelope.Envelope, msg *envelope.Message, mine envelope.Transport,
	q *queue.Queue, pipeline *agent.Pipeline, t *testing.T, logger *slog.Logger) error {
	{
%s
	}
	return nil
}
`

// importsFor imports each known package that the source names.
func importsFor(t *testing.T, source string) string {
	known := strings.Fields(`bytes context crypto/rand crypto/subtle crypto/tls crypto/x509 errors fmt io log log/slog net net/http net/netip
		os os/signal path/filepath slices strings testing time golang.org/x/time/rate`)
	for ours := range mayImport {
		known = append(known, module+ours)
	}
	file, err := parser.ParseFile(token.NewFileSet(), "", source, 0)
	if err != nil {
		t.Fatalf("%v in\n%s", err, source)
	}
	used := map[string]bool{}
	ast.Inspect(file, func(node ast.Node) bool {
		if selector, ok := node.(*ast.SelectorExpr); ok {
			if name, ok := selector.X.(*ast.Ident); ok && name.Obj == nil {
				used[name.Name] = true
			}
		}
		return true
	})
	var imports strings.Builder
	for _, importPath := range known {
		if used[path.Base(importPath)] {
			fmt.Fprintf(&imports, "import %q\n", importPath)
		}
	}
	return imports.String()
}

func TestSnippetsCompile(t *testing.T) {
	t.Parallel()
	here, err := os.Getwd()
	mailtest.Must(t, err)
	scratch, overlay := t.TempDir(), map[string]string{}
	var packages []string
	for _, page := range mailtest.Docs(t, root) {
		for i, source := range mailtest.CodeBlocks(t, page, "go") {
			if !strings.HasPrefix(source, "package ") {
				source = fmt.Sprintf(frame, importsFor(t, fmt.Sprintf(frame, "", source)), source)
			}
			name := fmt.Sprintf("%s-%s-%d", filepath.Base(filepath.Dir(page)), strings.TrimSuffix(filepath.Base(page), ".md"), i+1)
			name = strings.TrimLeft(name, ".-")
			saved := filepath.Join(scratch, name+".go")
			mailtest.Must(t, os.WriteFile(saved, []byte(source), 0o600))
			overlay[filepath.Join(here, name, "snippet.go")] = saved
			packages = append(packages, filepath.Join(here, name))
		}
	}
	if len(packages) < 2 {
		t.Fatal("found no snippets")
	}
	encoded, err := json.Marshal(map[string]map[string]string{"Replace": overlay})
	mailtest.Must(t, err)
	mailtest.Must(t, os.WriteFile(filepath.Join(scratch, "overlay.json"), encoded, 0o600))
	goTool(t, nil, append([]string{"build", "-overlay", filepath.Join(scratch, "overlay.json")}, packages...)...)
}

func TestLinksLeadSomewhere(t *testing.T) {
	link, notInAnchor := regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]*))?\)`), regexp.MustCompile(`[^a-z0-9 _#\n-]`)
	for _, page := range mailtest.Docs(t, root) {
		text, err := os.ReadFile(page)
		mailtest.Must(t, err)
		prose := regexp.MustCompile("(?s)```.*?```|`[^`]*`").ReplaceAllString(string(text), "x")
		for _, m := range link.FindAllStringSubmatch(prose, -1) {
			target := page
			if m[1] != "" {
				target = filepath.Join(filepath.Dir(page), m[1])
			}
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s: %v", page, err)
			} else if m[2] != "" {
				content, _ := os.ReadFile(target)
				headings := strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(string(content)), ""), " ", "-")
				if !strings.Contains(headings, "#-"+m[2]+"\n") {
					t.Errorf("%s: %s has no heading %q", page, target, m[2])
				}
			}
		}
	}
}
