package e2e

import (
	"go/build"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

const module = "github.com/ringproxy/ringproxy/"

// listedPackages returns those in the page's table, in order.
func listedPackages(t *testing.T) (order []string) {
	_, table, _ := strings.Cut(readFile(t, "../docs/architecture.md"), "| Package | Job |")
	table, _, _ = strings.Cut(table, "\n\n")
	for _, row := range regexp.MustCompile("(?m)^\\| `([^|]+)` \\|").FindAllStringSubmatch(table, -1) {
		for name := range strings.SplitSeq(row[1], "`, `") {
			if !slices.Contains([]string{"proxy", "config", "ring"}, name) {
				name = "internal/" + name
			}
			order = append(order, name)
		}
	}
	return order
}

func TestImportsPointAsTheArchitecturePageSays(t *testing.T) {
	order := listedPackages(t)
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

// goList returns a line for each of some packages, made by a template.
func goList(t *testing.T, template string, patterns ...string) []string {
	cmd := exec.CommandContext(t.Context(), "go", append([]string{"list", "-f", template}, patterns...)...)
	cmd.Dir = ".."
	out, err := cmd.Output()
	testenv.Check(t, err)
	return strings.Split(strings.TrimSpace(strings.ReplaceAll(string(out), module, "")), "\n")
}

func TestCodeOnTheLoopsCannotDialOrReachTheControlPlane(t *testing.T) {
	onLoops := []string{"./internal/redis/...", "./internal/memcached/...", "./internal/relay", "./internal/resp", "./internal/mcwire", "./internal/metrics", "./internal/hotkeys"}
	sockets := regexp.MustCompile(` (net|net/\S+|crypto/tls|os/exec)( |$)`)
	for _, line := range goList(t, `{{.ImportPath}} {{join .Imports " "}}`, onLoops...) {
		if found := sockets.FindString(line); found != "" {
			t.Errorf("%s imports%s", strings.Fields(line)[0], found)
		}
	}
	offLoops := regexp.MustCompile(` (github.com/redis/|github.com/prometheus/|go.etcd.io/|internal/(backend|migrate|fleet|reshard|admin))\S*`)
	for _, line := range goList(t, `{{.ImportPath}} {{join .Deps " "}}`, append(onLoops, "./internal/loop", "./internal/topology")...) {
		if found := offLoops.FindString(line); found != "" {
			t.Errorf("%s depends on%s", strings.Fields(line)[0], found)
		}
	}
}

func TestEveryPackageIsOnTheArchitecturePageAndNoneIsOverEighteenPercentOfTheSource(t *testing.T) {
	listed, lines, total := listedPackages(t), map[string]int{}, 0
	for _, line := range goList(t, `{{.ImportPath}} {{join .GoFiles " "}}`, "./internal/...", "./proxy", "./config", "./ring") {
		name, files, _ := strings.Cut(line, " ")
		if !slices.Contains(listed, name) {
			t.Errorf("docs/architecture.md lacks %s", name)
		}
		for file := range strings.FieldsSeq(files) {
			n := strings.Count(readFile(t, "../"+name+"/"+file), "\n")
			lines[name], total = lines[name]+n, total+n
		}
	}
	for name, n := range lines {
		if 100*n > 18*total {
			t.Errorf("%s has %d of %d lines", name, n, total)
		}
	}
}
