package projecttest

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/internal/mailtest"
)

func TestTheAPIIsAsRecorded(t *testing.T) {
	t.Parallel()
	packages, exports := list(t, nil, "-export", "-deps", "./envelope/...", "./pickup/...", "./replay", "./agent/...", "./queue/..."), map[string]string{}
	for _, p := range packages {
		exports[p.ImportPath] = p.Export
	}
	compiled := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })
	var features []string
	for _, p := range packages {
		if p.isPublic() {
			loaded, err := compiled.Import(p.ImportPath)
			mailtest.Must(t, err)
			features = append(features, featuresOf(loaded)...)
		}
	}
	mailtest.CheckRecord(t, root+"/.ci/api/go.txt", features)

	foreign := regexp.MustCompile(`\w+\.\w+/[\w./-]+|internal/[\w./]+`)
	for _, feature := range features {
		for _, name := range foreign.FindAllString(feature, -1) {
			if name != "golang.org/x/time/rate.Limiter" {
				t.Errorf("%s is exposed by %s", name, feature)
			}
		}
	}
}

// featuresOf lists what a program can rely on, so that a compatible change only adds lines.
func featuresOf(p *types.Package) (features []string) {
	add := func(format string, args ...any) {
		features = append(features, strings.TrimPrefix(p.Path(), module)+": "+fmt.Sprintf(format, args...))
	}
	for _, name := range p.Scope().Names() {
		if !token.IsExported(name) {
			continue
		}
		switch object := p.Scope().Lookup(name).(type) {
		case *types.Const:
			add("const %s %s = %s", name, spell(object.Type()), object.Val().ExactString())
		case *types.Var:
			add("var %s %s", name, spell(object.Type()))
		case *types.Func:
			add("func %s%s", name, strings.TrimPrefix(spell(object.Type()), "func"))
		case *types.TypeName:
			typeFeatures(object, add)
		}
	}
	return features
}

func typeFeatures(object *types.TypeName, add func(string, ...any)) {
	name, named := object.Name(), object.Type()
	switch underlying := named.Underlying().(type) {
	case *types.Interface: // on one line, since even a new method breaks those who implement it
		var methods []string
		for method := range underlying.Methods() {
			methods = append(methods, method.Name()+strings.TrimPrefix(spell(method.Type()), "func"))
		}
		add("type %s interface{%s}", name, strings.Join(methods, "; "))
		return
	case *types.Struct:
		if add("type %s struct", name); types.Comparable(named) {
			add("type %s is comparable", name)
		}
		for i := range underlying.NumFields() {
			if field := underlying.Field(i); field.Exported() {
				add("field %s.%s %s", name, field.Name(), strings.TrimSpace(spell(field.Type())+" "+underlying.Tag(i)))
			}
		}
	default:
		add("type %s %s", name, spell(underlying))
	}
	for prefix, receiver := range map[string]types.Type{"": named, "*": types.NewPointer(named)} {
		for method := range types.NewMethodSet(receiver).Methods() {
			if method.Obj().Exported() {
				add("method (%s%s) %s%s", prefix, name, method.Obj().Name(), strings.TrimPrefix(spell(method.Type()), "func"))
			}
		}
	}
}

// spell leaves out the names of parameters, which are free to change.
func spell(t types.Type) string {
	if f, ok := t.(*types.Signature); ok && f.TypeParams() == nil {
		t = types.NewSignatureType(nil, nil, nil, unnamed(f.Params()), unnamed(f.Results()), f.Variadic())
	}
	return types.TypeString(t, func(p *types.Package) string { return strings.TrimPrefix(p.Path(), module) })
}

func unnamed(tuple *types.Tuple) *types.Tuple {
	var vars []*types.Var
	for v := range tuple.Variables() {
		vars = append(vars, types.NewParam(token.NoPos, nil, "", v.Type()))
	}
	return types.NewTuple(vars...)
}
