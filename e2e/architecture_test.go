package e2e

import (
	"go/build"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

func TestImportsPointAsTheArchitecturePageSays(t *testing.T) {
	const module = "github.com/ringproxy/ringproxy/"
	var order []string
	_, table, _ := strings.Cut(readFile(t, "../docs/architecture.md"), "| Package | Job |")
	table, _, _ = strings.Cut(table, "\n\n")
	for _, row := range regexp.MustCompile(`(?m)^\| ([^|]+) \|`).FindAllStringSubmatch(table, -1) {
		order = append(order, strings.Split(strings.ReplaceAll(row[1], "`", ""), ", ")...)
	}
	equal(t, "the first package", order[0], "internal/cli")
	for i, name := range order {
		pkg, err := build.ImportDir("../"+name, 0)
		testenv.Check(t, err)
		for _, path := range pkg.Imports {
			if own, ok := strings.CutPrefix(path, module); ok && slices.Index(order, own) <= i {
				t.Errorf("%s imports %s, which does not come after it", name, own)
			}
		}
	}
}
