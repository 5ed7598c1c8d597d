package topology_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/topology"
)

func randomPlacement(random *rand.Rand) string {
	shards := []string{"a", "b", "c", "d"}[:1+random.IntN(4)]
	var listed, pins []string
	for _, name := range shards {
		listed = append(listed, fmt.Sprintf("{name: %s, addr: '%[1]s:1'}", name))
	}
	for _, pin := range []string{"prefix: 'q:'", "prefix: 'q:big:'", "prefix: 'z:'", "prefix: 'q:', db: 0", "db: 0"} {
		if random.IntN(3) == 0 {
			pins = append(pins, fmt.Sprintf("{%s, shard: %s}", pin, shards[random.IntN(len(shards))]))
		}
	}
	tag := []string{"{}", "{}", "{}", "[]"}[random.IntN(4)]
	return fmt.Sprintf("shards: [%s], pins: [%s], ring: {vnodes: 8, hash_tag: '%s'}", strings.Join(listed, ", "), strings.Join(pins, ", "), tag)
}

func TestAScriptWaitsForEveryKeyThatJoinsItsGroup(t *testing.T) {
	keys := []string{"t", "{t}1", "{t}2", "[t]1", "[t]{u}", "q:1", "q:2", "q:big:1", "q:{t}", "z:{t}", "z:{q:1}", "x{q:1}", "x{q:big:1}", "x[q:1]"}
	checked := 0
	for seed := range uint64(500) {
		random := rand.New(rand.NewPCG(seed, 0))
		file := fmt.Sprintf("pools: {p: {listen: ':1', %s, migrate_from: {%s}}}", randomPlacement(random), randomPlacement(random))
		cfg, err := config.Parse("f.yaml", []byte(file))
		if err != nil {
			continue // one pin hides another
		}
		layout, err := topology.NewLayout(cfg.Pools["p"], nil)
		if err != nil {
			continue // the two are the same
		}
		for _, declared := range keys {
			var need topology.Need
			layout.NeedGroups(&need, 0, []byte(declared))
			for _, other := range keys {
				if !layout.Moves(0, []byte(other)) || !layout.WillShareGroup(0, declared, other) {
					continue
				}
				isNeeded := func(g topology.Group) bool { return slices.Contains(need.Groups, g) }
				if checked++; !slices.ContainsFunc(layout.GroupsOf(0, []byte(other)), isNeeded) && !slices.Contains(need.Keys, topology.Key{Name: other}) {
					t.Fatalf("a script on %s does not wait for %s in %s", declared, other, file)
				}
			}
		}
	}
	if checked < 1000 {
		t.Fatalf("only %d pairs were checked", checked)
	}
}
