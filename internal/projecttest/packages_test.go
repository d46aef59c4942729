package projecttest

import (
	"bytes"
	"encoding/json"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/internal/mailtest"
)

const (
	module = "github.com/mailroot/mailroot/"
	root   = "../.."
)

// A pkg is what go list says of a package.
type pkg struct {
	ImportPath, Name, Export string
	Imports, Deps            []string
	Module                   struct{ Path string }
}

func (p pkg) short() string { return strings.TrimPrefix(p.ImportPath, module) }

func (p pkg) isPublic() bool {
	return strings.HasPrefix(p.ImportPath, module) && !isInternal(p.ImportPath) && p.Name != "main"
}

func isInternal(path string) bool { return strings.Contains(path, "/internal/") }

// isCoreInternal leaves out agent/internal, which the built-in agents share, and
// which is held to the public API as they are.
func isCoreInternal(path string) bool { return strings.HasPrefix(path, module+"internal/") }

func goTool(t *testing.T, env []string, args ...string) []byte {
	t.Helper()
	var stderr bytes.Buffer
	cmd := exec.Command("go", args...)
	cmd.Dir, cmd.Stderr = root, &stderr
	cmd.Env = append(cmd.Environ(), env...)
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("go %s: %v\n%s", args[0], err, &stderr)
	}
	return out
}

func list(t *testing.T, env []string, args ...string) (packages []pkg) {
	t.Helper()
	out := goTool(t, env, append([]string{"list", "-json=ImportPath,Name,Export,Imports,Deps,Module"}, args...)...)
	for decoder := json.NewDecoder(bytes.NewReader(out)); decoder.More(); {
		var p pkg
		mailtest.Must(t, decoder.Decode(&p))
		packages = append(packages, p)
	}
	return packages
}

// mayImport is the layering. It is transitive.
var mayImport = map[string][]string{
	"envelope":          {},
	"envelope/dsn":      {"envelope"},
	"replay":            {"envelope"},
	"pickup":            {"envelope/dsn", "replay"},
	"pickup/pickuptest": {"pickup", "agent"},
	"agent":             {"envelope/dsn", "replay"},
	"agent/smtpd":       {"agent"},
	"agent/rules":       {"agent"},
	"agent/journal":     {"agent"},
	"agent/filter":      {"agent"},
	"agent/rewrite":     {"agent"},
	"agent/protect":     {"agent"},
	"agent/dkim":        {"agent"},
	"agent/milter":      {"agent"},
	"queue":             {"agent"},
	"queue/smtp":        {"envelope"},
	"queue/maildir":     {"envelope"},
	"queue/tracking":    {"envelope"},
	"queue/postgres":    {"queue"},
	"queue/admin":       {"queue"},
}

func reaches(from, to string) bool {
	return slices.ContainsFunc(mayImport[from], func(next string) bool { return next == to || reaches(next, to) })
}

func TestPackagesImportOnlyWhatTheyMay(t *testing.T) {
	t.Parallel()
	for _, p := range list(t, nil, "./...") {
		// These prove that the public API is enough.
		if p.Name == "main" || strings.HasPrefix(p.short(), "agent/") && p.short() != "agent/smtpd" {
			if i := slices.IndexFunc(p.Imports, isCoreInternal); i >= 0 {
				t.Errorf("%s imports %s", p.short(), p.Imports[i])
			}
		}
		if !p.isPublic() {
			continue
		}
		if mayImport[p.short()] == nil {
			t.Errorf("%s has no place in the layering", p.short())
		}
		for _, dep := range p.Deps {
			if to, ours := strings.CutPrefix(dep, module); ours && !isInternal(dep) && !reaches(p.short(), to) {
				t.Errorf("%s depends on %s", p.short(), to)
			}
		}
	}
}

func TestTheCoreLinksFewModules(t *testing.T) {
	t.Parallel()
	allowed := []string{"", strings.TrimSuffix(module, "/"), "github.com/google/uuid", "github.com/fsnotify/fsnotify",
		"golang.org/x/time", "golang.org/x/text", "golang.org/x/sys"}
	for _, system := range []string{"linux", "windows", "darwin"} {
		for _, p := range list(t, []string{"GOOS=" + system}, "-deps", "./envelope/...", "./pickup", "./replay", "./agent") {
			if !slices.Contains(allowed, p.Module.Path) {
				t.Errorf("on %s the core links %s", system, p.ImportPath)
			}
		}
	}
}
