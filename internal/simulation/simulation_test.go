package simulation

import (
	"flag"
	"fmt"
	"maps"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
)

var (
	seeds     = flag.Uint64("seeds", 30, "how many seeds the simulation runs")
	firstSeed = flag.Uint64("seed", 1, "the first of them")
	failures  = flag.Int("failures", 5, "how many may fail before it stops")
	calls     = flag.Bool("calls", false, "put every call to a server in a failure's story")
)

func simulate(t *testing.T, seed uint64) (r *run) {
	synctest.Test(t, func(*testing.T) {
		r = newRun(seed)
		r.notesCalls = *calls
		r.play()
	})
	return r
}

// eachSeed stops after a few failures. On one processor, and with no collection but between seeds,
// the goroutines that one event wakes always run in the same order.
func eachSeed(n uint64, test func(seed uint64) bool) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	for i, failed := uint64(0), 0; i < n && failed < *failures; i++ {
		if !test(*firstSeed + i) {
			failed++
		}
		if i%8 == 7 {
			runtime.GC()
		}
	}
}

func TestNoWriteIsLostAndNoDeletedKeyReturnsUnreported(t *testing.T) {
	counts := map[string]int{}
	eachSeed(*seeds, func(seed uint64) bool {
		r := simulate(t, seed)
		if *seeds == 1 {
			t.Log("\n" + strings.Join(r.events, "\n"))
		}
		if r.oracle.failures != nil {
			t.Errorf("seed %d: %s\nreplay it: go test ./internal/simulation -run NoWriteIsLost -seeds 1 -seed %[1]d", seed, r.oracle.failures[0])
		}
		for what, n := range r.oracle.counts {
			counts[what] += n
		}
		return r.oracle.failures == nil
	})
	for _, what := range slices.Sorted(maps.Keys(counts)) {
		t.Logf("%9d  %s", counts[what], what)
	}
	for _, what := range []string{"keys written, dumped", "keys written, by type", "keys written, staged", "pieces staged", "auto: edits", "auto: earlier files put back"} {
		if *seeds >= 30 && counts[what] == 0 {
			t.Errorf("the runs have had no %s", what)
		}
	}
	// Waivers must not be what makes it pass.
	if *seeds >= 30 && (counts["migrations ended"] < int(*seeds) || counts["reads checked"] < 5*counts["reads waived"]) {
		t.Error("the runs have checked too little")
	}
}

func TestASeedReplaysExactly(t *testing.T) {
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		t.Skip("the race detector shuffles goroutines")
	}
	eachSeed(max(*seeds/10, 1), func(seed uint64) bool {
		first, second := simulate(t, seed), simulate(t, seed)
		same := first.trace == second.trace
		if !same {
			at := 0
			slices.Sort(first.events)
			slices.Sort(second.events)
			for at < min(len(first.events), len(second.events))-1 && first.events[at] == second.events[at] {
				at++
			}
			t.Error(fmt.Sprint("seed ", seed, " went two ways, after\n"), strings.Join(first.events[max(at-12, 0):at+1], "\n"), "\nor\n", second.events[at])
		}
		return same
	})
}
