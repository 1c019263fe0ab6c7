package apitest

import (
	"flag"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	// Without these, Go's test cache would miss a change in them.
	_ "github.com/mcas-go/mcas/sdk/go/mcastest"
	_ "github.com/mcas-go/mcas/sdk/go/tensor"
	_ "github.com/mcas-go/mcas/sdk/go/versioning"
	_ "github.com/mcas-go/mcas/server/ado/ccpm"
	_ "github.com/mcas-go/mcas/server/ado/goplugin"
)

const module = "github.com/mcas-go/mcas/"

var api = []string{
	"sdk/go", "sdk/go/mcastest", "sdk/go/tensor", "sdk/go/versioning",
	"server/ado", "server/ado/ccpm", "server/ado/goplugin",
}

var update = flag.Bool("update", false, "rewrite the listings")

func TestTheAPIIsAsListed(t *testing.T) {
	compiled := importerOf(t)
	for _, name := range api {
		t.Run(name, func(t *testing.T) {
			pkg, err := compiled.Import(module + name)
			if err != nil {
				t.Fatal(err)
			}
			got := list(pkg, func(used *types.Package) {
				if own, ok := strings.CutPrefix(used.Path(), module); ok && !slices.Contains(api, own) {
					t.Errorf("it exposes a type of %s, which is no API", own)
				}
			})
			compare(t, filepath.Join("testdata", strings.ReplaceAll(name, "/", "-")+".txt"), got)
		})
	}
}

func TestTheDocsNameEachPackage(t *testing.T) {
	docs, err := os.ReadFile("../../docs/go.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range api {
		if !strings.Contains(string(docs), "| `"+name+"` |") {
			t.Errorf("go.md has no row for %s", name)
		}
	}
	for _, path := range goList(t, module+"sdk/go/...") {
		if name := strings.TrimPrefix(path, module); !strings.Contains(name, "/internal") && !slices.Contains(api, name) {
			t.Errorf("%s can be imported, but has no listing", name)
		}
	}
}

func compare(t *testing.T, path string, got []string) {
	if *update {
		if err := os.WriteFile(path, []byte(strings.Join(got, "\n")+"\n"), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	want := strings.Split(strings.TrimSpace(string(text)), "\n")
	for _, line := range want {
		if !slices.Contains(got, line) {
			t.Errorf("this is gone, which breaks the programs that use it: %s", line)
		}
	}
	for _, line := range got {
		if !slices.Contains(want, line) {
			t.Errorf("this is new; if it is to stay for good, run this test with -update: %s", line)
		}
	}
}

func goList(t *testing.T, arguments ...string) []string {
	var complaints strings.Builder
	cmd := exec.Command("go", append([]string{"list"}, arguments...)...)
	cmd.Stderr = &complaints
	text, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v\n%s", err, &complaints)
	}
	return strings.Split(strings.TrimSpace(string(text)), "\n")
}

// importerOf reads the compiler's own account of the packages.
func importerOf(t *testing.T) types.Importer {
	arguments := []string{"-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}"}
	for _, name := range api {
		arguments = append(arguments, module+name)
	}
	files := map[string]string{}
	for _, line := range goList(t, arguments...) {
		path, file, _ := strings.Cut(line, " ")
		files[path] = file
	}
	return importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(files[path]) })
}

// list returns a line for all that pkg exports, and tells uses of each other package whose types those have.
func list(pkg *types.Package, uses func(*types.Package)) []string {
	l := lister{qualifier: func(other *types.Package) string {
		if other == pkg {
			return ""
		}
		uses(other)
		return other.Name()
	}}
	for _, name := range pkg.Scope().Names() {
		if object := pkg.Scope().Lookup(name); object.Exported() {
			l.object(object)
		}
	}
	return l.lines
}

type lister struct {
	qualifier types.Qualifier
	lines     []string
}

func (l *lister) add(format string, args ...any) {
	l.lines = append(l.lines, fmt.Sprintf(format, args...))
}

func (l *lister) spell(t types.Type) string { return types.TypeString(t, l.qualifier) }

func (l *lister) object(object types.Object) {
	if constant, ok := object.(*types.Const); ok {
		l.add("const %s %s = %s", object.Name(), l.spell(object.Type()), constant.Val().ExactString())
	} else if name, ok := object.(*types.TypeName); ok && !name.IsAlias() {
		l.namedType(name)
	} else {
		l.add("%s", types.ObjectString(object, l.qualifier))
	}
}

func (l *lister) namedType(name *types.TypeName) {
	named := name.Type()
	onValues, all := types.NewMethodSet(named), types.NewMethodSet(types.NewPointer(named))
	switch underlying := named.Underlying().(type) {
	case *types.Struct:
		l.add("type %s struct", l.spell(named))
		l.fields(name, underlying)
	case *types.Interface:
		l.add("type %s interface", l.spell(named))
		all = onValues
	default:
		l.add("type %s %s", l.spell(named), l.spell(underlying))
	}
	for method := range all.Methods() {
		receiver := name.Name()
		if onValues.Lookup(name.Pkg(), method.Obj().Name()) == nil {
			receiver = "*" + receiver
		}
		if method.Obj().Exported() {
			l.add("func (%s) %s%s", receiver, method.Obj().Name(), strings.TrimPrefix(l.spell(method.Type()), "func"))
		}
	}
}

func (l *lister) fields(name *types.TypeName, structure *types.Struct) {
	isOpen := false
	for field := range structure.Fields() {
		if field.Exported() {
			l.add("field %s.%s %s", name.Name(), field.Name(), l.spell(field.Type()))
			isOpen = true
		}
	}
	if isOpen && types.Comparable(structure) { // A new field that is a slice would break ==.
		l.add("comparable %s", name.Name())
	}
}
