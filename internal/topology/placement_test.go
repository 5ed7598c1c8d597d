package topology_test

import (
	"fmt"
	"testing"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/testenv"
	"github.com/ringproxy/ringproxy/internal/topology"
)

func TestKeysWithOneTagSpreadOnlyIfTagsAreOff(t *testing.T) {
	for tag, want := range map[string]int{`"{}"`: 1, "off": 2} {
		cfg, err := config.Parse("f.yaml", []byte("pools: {p: {listen: ':1', shards: ['a:1', 'b:1'], ring: {hash_tag: "+tag+"}}}"))
		testenv.Check(t, err)
		layout, err := topology.NewLayout(cfg.Pools["p"], nil)
		testenv.Check(t, err)
		owners := map[*topology.Shard]bool{}
		for i := range 100 {
			owners[layout.Owner(0, fmt.Appendf(nil, "{offer}%d", i))] = true
		}
		if len(owners) != want {
			t.Errorf("with hash_tag %s they are on %d shards, want %d", tag, len(owners), want)
		}
	}
}

// This is a stored format.
func TestAPinWithNoShardLivesWhereItsWholeTextWould(t *testing.T) {
	layoutOf := func(settings string) *topology.Layout {
		cfg, err := config.Parse("f.yaml", []byte("pools: {p: {listen: ':1', shards: ['a:1', 'b:1', 'c:1', 'd:1', 'e:1'], "+settings+"}}"))
		testenv.Check(t, err)
		layout, err := topology.NewLayout(cfg.Pools["p"], nil)
		testenv.Check(t, err)
		return layout
	}
	for _, distribution := range []string{"ring", "ketama", "modula", "rendezvous"} {
		untagged := layoutOf("ring: {hash_tag: off, distribution: " + distribution + "}")
		for i := 1; i <= 12; i++ {
			prefix, other := fmt.Sprintf("{t}q%d:", i), fmt.Sprintf("r%d:", i)
			pinned := layoutOf(fmt.Sprintf("ring: {distribution: %s}, pins: [{prefix: '%s'}, {db: %d}, {db: 0, prefix: '%s'}]", distribution, prefix, i, other))
			for text, got := range map[string]int{
				prefix: pinned.Locate(0, []byte(prefix+"x")), fmt.Sprint("db:", i): pinned.Locate(i, []byte("x")), other: pinned.Locate(0, []byte(other+"x")),
			} {
				if want := untagged.Locate(0, []byte(text)); got != want {
					t.Errorf("%s: the pin for %s is on shard %d, want %d", distribution, text, got, want)
				}
			}
		}
	}
}
