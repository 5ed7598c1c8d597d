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
