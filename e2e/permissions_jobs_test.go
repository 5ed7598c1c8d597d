//go:build unix

package e2e

import (
	"slices"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

// These features of the table have no counterpart on one Redis.
const ejection, resharding = "Ejection", "Resharding"

// grants gives the arguments for shards that permit only what a feature needs, and STRLEN for the
// test's client. The case "nothing" has it all, and each other lacks the command that names it.
func grants(f feature) map[string][]string {
	cases := map[string][]string{}
	for _, lacked := range append([]string{"nothing"}, f.needs...) {
		cases[lacked] = denying("@all")
		for _, command := range append([]string{"strlen"}, f.needs...) {
			if command != lacked {
				cases[lacked] = append(cases[lacked], "+"+command)
			}
		}
	}
	return cases
}

func hasAll(t *testing.T) bool { return strings.HasSuffix(t.Name(), "/nothing") }

func TestReshardingNeedsOnlyTheListedCommandsAndLosesNothingWithoutOne(t *testing.T) {
	t.Parallel()
	aFewAtATime(t, grants(readFeatures(t)[resharding]), func(t *testing.T, args []string) {
		g := startGrowth(t, testenv.StartRedis(t, args...), testenv.StartRedis(t, args...))
		keys := append(numberedKeys("k", 20), numberedKeys("{"+keyB+"}", 5)...)
		source, target := dialAdmin(t, g.a), dialAdmin(t, g.b)
		setEach(source, keys, "v")
		err := g.reloadFrom(g.plan())
		isDone := func() bool { return g.safety().Migration.Phase == "done" }
		testenv.Eventually(t, "it has ended, or says why not", func() bool {
			state := g.safety().Migration
			return err != nil || isDone() || len(state.Warnings)+len(state.StuckKeys) > 0 || strings.Contains(g.logs.String(), "NOPERM")
		})
		if hasAll(t) {
			testenv.Check(t, err)
			g.awaitMigration()
		}
		c, wasDone := g.dial(), isDone()
		for _, key := range keys {
			if reply := c.Do("STRLEN", key); reply.String() != "1" && (wasDone || !reply.HasCode("SHARDDOWN")) {
				t.Errorf("%s gave %q", key, reply)
			}
			// A key goes to the target before it leaves the source.
			if !slices.ContainsFunc([]*testenv.Conn{source, target}, func(c *testenv.Conn) bool { return c.Do("GET", key).String() == "v" }) {
				t.Errorf("%s is lost", key)
			}
		}
	})
}

func TestEjectionNeedsOnlyTheListedCommandsAndServesNothingStaleWithoutOne(t *testing.T) {
	t.Parallel()
	aFewAtATime(t, grants(readFeatures(t)[ejection]), func(t *testing.T, args []string) {
		f := startOn(t, startShards(t, 3, args...), ejecting, "timeout: 500ms")
		for _, shard := range f.shards {
			dialogue(t, dialAdmin(t, shard), "SET @b stale → +OK")
		}
		c := f.dial()
		isRefused := func() bool { return strings.Contains(f.logs.String(), "NOPERM") }
		awaitStep := func(text string) {
			testenv.Eventually(t, "it "+text+", or says why not", func() bool { return strings.Contains(f.logs.String(), text) || isRefused() })
			if reply := c.Do("STRLEN", keyB); reply.String() != "0" && !reply.HasCode("SHARD") && strings.Contains(f.logs.String(), "is ejected") {
				t.Errorf("got %q", reply)
			}
		}
		resume := f.pause(1)
		awaitStep("is ejected")
		resume()
		awaitStep("readmitted")
		equal(t, "it was refused", isRefused(), !hasAll(t))
	})
}
