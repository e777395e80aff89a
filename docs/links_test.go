// Package docs checks that the manual's links, and the paths and Go names that it cites, lead somewhere.
// It only reads the repository's files.
package docs

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
)

var (
	fencedCode  = regexp.MustCompile("(?ms)^ *```.*?^ *```$")
	inlineCode  = regexp.MustCompile("`[^`\n]+`")
	heading     = regexp.MustCompile(`(?m)^#+ (.+)$`)
	notInAnchor = regexp.MustCompile(`[^\pL\pN _-]`)
	link        = regexp.MustCompile(`\[([^\]]*)\]\(([^)\s:]+)\)`) // with no scheme, so relative
	namedPage   = regexp.MustCompile(`(?:^|[^\w/.-])(docs/[\w/-]+\.(?:md|svg)(?:#[\w-]+)?)`)
	goName      = regexp.MustCompile("`([\\w.]+)`$")
	// sourcePath is a path of the repository's in code: alone, or as a command's argument.
	sourcePath = regexp.MustCompile("(?m)(?:`| \\./|-f |^)((?:agent|api|batch|charts|cli|cmd|config|controllers|csi|dataplane|hack|internal|test)/[\\w./-]*\\w)(?:[` ]|$)")
)

// prose returns a page without the code in which # and [] mean other things.
func prose(page []byte) string {
	noBrackets := strings.NewReplacer("[", "", "]", "")
	return inlineCode.ReplaceAllStringFunc(fencedCode.ReplaceAllString(string(page), ""), noBrackets.Replace)
}

// anchors returns the names that GitHub gives to a page's headings.
func anchors(page []byte) (names []string) {
	for _, match := range heading.FindAllStringSubmatch(prose(page), -1) {
		names = append(names, strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(match[1]), ""), " ", "-"))
	}
	return names
}

// declarations returns the names at the top of a Go file, with each method as Type.Method.
func declarations(source []byte) (names []string) {
	file, _ := parser.ParseFile(token.NewFileSet(), "", source, parser.SkipObjectResolution) // The compiler reports errors.
	ast.Inspect(file, func(node ast.Node) bool {
		switch node := node.(type) {
		case *ast.FuncDecl:
			name := node.Name.Name
			if node.Recv != nil {
				receiver, _, _ := strings.Cut(types.ExprString(node.Recv.List[0].Type), "[")
				name = strings.TrimPrefix(receiver, "*") + "." + name
			}
			names = append(names, name)
			return false
		case *ast.TypeSpec:
			names = append(names, node.Name.Name)
		case *ast.ValueSpec:
			names = append(names, node.Names[0].Name)
		}
		return true
	})
	return names
}

// resolve checks a path from the repository's root. After a # it may name a page's heading, or a Go file's declaration.
func resolve(repository fs.FS, target string) error {
	file, anchor, _ := strings.Cut(target, "#")
	if anchor == "" {
		_, err := fs.Stat(repository, file)
		return err
	}
	namesIn := anchors
	if path.Ext(file) == ".go" {
		namesIn = declarations
	}
	text, err := fs.ReadFile(repository, file)
	if err == nil && !slices.Contains(namesIn(text), anchor) {
		return fmt.Errorf("%s has no %s", file, anchor)
	}
	return err
}

// targets returns what a file refers to, as paths from the repository's root.
func targets(file string, text []byte) (found []string) {
	if path.Ext(file) != ".md" {
		for line := range strings.Lines(string(text)) {
			if strings.Contains(line, "docs/") {
				for _, match := range namedPage.FindAllStringSubmatch(line, -1) {
					found = append(found, match[1])
				}
			}
		}
		return found
	}
	for _, match := range link.FindAllStringSubmatch(prose(text), -1) {
		target := path.Join(path.Dir(file), match[2])
		if strings.HasPrefix(match[2], "#") {
			target = file + match[2]
		} else if name := goName.FindStringSubmatch(match[1]); name != nil && path.Ext(target) == ".go" {
			target += "#" + name[1]
		}
		found = append(found, target)
	}
	for _, match := range sourcePath.FindAllSubmatch(text, -1) {
		found = append(found, string(match[1]))
	}
	return found
}

// broken returns one line for each reference that leads nowhere.
func broken(t *testing.T, repository fs.FS) (faults []string) {
	t.Helper()
	err := fs.WalkDir(repository, ".", func(file string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if entry.IsDir() && slices.Contains([]string{".git", ".cluster", ".bench", "bin", "dist"}, file) {
			return fs.SkipDir
		}
		if !entry.Type().IsRegular() || file == "docs/links_test.go" {
			return nil
		}
		text, err := fs.ReadFile(repository, file)
		for _, target := range targets(file, text) {
			if err := resolve(repository, target); err != nil {
				faults = append(faults, fmt.Sprintf("%s: %v", file, err))
			}
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return faults
}

func TestEveryReferenceResolves(t *testing.T) {
	for _, fault := range broken(t, os.DirFS("..")) {
		t.Error(fault)
	}
}

func TestBrokenReferencesAreFound(t *testing.T) {
	for _, c := range []struct {
		file, text string
		faults     int
	}{
		{"docs/b.md", "[a](a.md), [its part](a.md#a-nodes-disk) and [the web](https://example.com/c.md)", 0},
		{"docs/b.md", "# Here\n[up](#here) [down](#there)", 1},
		{"docs/b.md", "[gone](c.md)", 1},
		{"docs/b.md", "[a comment](a.md#comment)", 1},
		{"b.md", "[`T`](cli/a.go), [`T.Run`](cli/a.go), `cli/a.go` and `go vet ./cli/a.go`", 0},
		{"b.md", "[`Run`](cli/a.go), `cli/gone` and `go test ./cli/gone -v`", 3},
		{"main.go", "// See docs/a.md#a-nodes-disk.", 0},
		{"main.go", "// See docs/c.md, and docs/a.md#gone.", 2},
	} {
		faults := broken(t, fstest.MapFS{
			"docs/a.md": {Data: []byte("## A node's `disk`\n```sh\n# comment\n```\n")},
			"cli/a.go":  {Data: []byte("package cli; type T int; func (*T) Run() {}")},
			c.file:      {Data: []byte(c.text)},
		})
		if len(faults) != c.faults {
			t.Errorf("%q has the faults %q, want %d", c.text, faults, c.faults)
		}
	}
}
