package simulation

import (
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

var without = flag.Uint64("without-rules", 0, "within how many seeds the simulation must fail when a rule is taken out; 0 skips that")

// A removal takes one safeguard out of the source.
type removal struct{ what, file, text, replacement string }

var removals = []removal{
	{"1: the replicas have a key before its source loses it", "migrate/replicas.go", "if store.IsCache() {", "if true {"},
	{"1: a copy that may be the newer is set aside", "migrate/two_copies.go", "case w.DB != LastDB && existed[i] && newer == nil:", "case false:"},
	{"1: the record says which of two copies is the newer", "migrate/two_copies.go", "writes[i].Replace = newer == m.from", "writes[i].Replace = false"},
	{"2: a pass counts only on a server that has loaded", "migrate/scan.go", "before, err := inspect()",
		"before, err := inspect()\nif err != nil { return store.Identify(ctx, shard) }"},
	{"2: a pass counts only if it is whole", "migrate/scan.go", "if err := ScanUsersKeys(ctx, store, shard, visit); err != nil {",
		"if _ = ScanUsersKeys(ctx, store, shard, visit); false {"},
	{"2: a pass covers every database", "migrate/scan.go", "if err == nil {", "if err == nil && db == 0 {"},
	{"2: a source that has restarted since its pass needs another", "migrate/sweep.go", `sighting.Run == "" || sighting.Run != emptied[src.shard.Name].Run`, "emptied == nil"},
	{"3: the record only goes forward", "migrate/record.go", "if other.Generation > r.Generation {", "if other.Generation != r.Generation && other.Generation > 0 {"},
	{"3: the record overrules an older etcd", "fleet/restore.go", "m.mu.Unlock()\n\tswitch {", "m.mu.Unlock()\nrecord = migrate.Record{}\nswitch {"},
	{"3: the record is kept on the shards", "migrate/record_sync.go", "if text == seen[i].Record.String() {", `if text != "" {`},
}

func TestEachRuleIsStillInTheSource(t *testing.T) {
	for _, r := range removals {
		r.apply(t)
	}
}

// apply returns the path of an overlay for the compiler.
func (r removal) apply(t *testing.T) string {
	path, err := filepath.Abs(filepath.Join("..", r.file))
	testenv.Check(t, err)
	source, err := os.ReadFile(path)
	if testenv.Check(t, err); strings.Count(string(source), r.text) != 1 {
		t.Fatalf("%s does not have %q just once", r.file, r.text)
	}
	changed, overlay := filepath.Join(t.TempDir(), "changed.go"), filepath.Join(t.TempDir(), "overlay.json")
	testenv.Check(t, os.WriteFile(changed, []byte(strings.Replace(string(source), r.text, r.replacement, 1)), 0o600))
	text, err := json.Marshal(map[string]map[string]string{"Replace": {path: changed}})
	testenv.Check(t, err)
	testenv.Check(t, os.WriteFile(overlay, text, 0o600))
	return overlay
}

func TestTheSimulationFailsWithoutAnyOneRule(t *testing.T) {
	if *without == 0 {
		t.Skip("make simulate runs it")
	}
	for _, r := range removals {
		t.Run(r.what, func(t *testing.T) {
			t.Parallel()
			out, _ := exec.CommandContext(t.Context(), "go", "test", "-overlay", r.apply(t), "-vet", "off", "-timeout", "0", "-run", "NoWriteIsLost", ".",
				"-seeds", fmt.Sprint(*without), "-failures", "1").CombinedOutput() // it is meant to fail
			if failure := regexp.MustCompile(`seed \d+: .*`).Find(out); failure == nil {
				t.Errorf("no seed has failed:\n%.2000s", out)
			} else {
				t.Logf("%s", failure)
			}
		})
	}
}
