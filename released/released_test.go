// Package released holds the proxy to what the last release offered, which testdata lists.
// Anything may be added, and nothing that is listed may go or change. make test-released runs
// every check, and make renew-released rewrites the listings at a release.
package released

import (
	"flag"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

// This is not testenv's -update, since a listing must not follow the code between releases.
var renew = flag.Bool("renew", false, "list what this tree offers as released")

// stillOffers wants every line of a listing among those offered. A line is one promise, so
// that an addition is a line of its own and changes no other.
func stillOffers(t *testing.T, listing string, offered []string) {
	t.Helper()
	path := filepath.Join("testdata", listing)
	if *renew {
		slices.Sort(offered)
		testenv.Check(t, os.WriteFile(path, []byte(strings.Join(slices.Compact(offered), "\n")+"\n"), 0o644))
	}
	text, err := os.ReadFile(path)
	testenv.Check(t, err)
	for line := range strings.SplitSeq(strings.TrimSpace(string(text)), "\n") {
		if line = strings.TrimSpace(line); !slices.Contains(offered, line) {
			t.Errorf("%s: this was released, and has gone or changed: %s", path, line)
		}
	}
}
