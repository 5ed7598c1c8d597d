package topology_test

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/topology"
	"github.com/ringproxy/ringproxy/ring"
)

func resolved(t *testing.T, pool config.Pool) (config.Pool, *topology.Layout) {
	t.Helper()
	pool.Listen = "127.0.0.1:0"
	cfg, err := (&config.Config{Pools: map[string]config.Pool{"p": pool}}).Resolve()
	if err != nil {
		t.Fatal(err)
	}
	layout, err := topology.NewLayout(cfg.Pools["p"], nil)
	if err != nil {
		t.Fatal(err)
	}
	return cfg.Pools["p"], layout
}

func randomPool(random *rand.Rand) config.Pool {
	pool := config.Pool{Ring: []config.Ring{
		{VNodes: 1 + random.IntN(9), HashTag: "\xff\x00"}, {Distribution: ring.Ketama, Hash: "murmur", UnsignedChars: true}, {Distribution: ring.Modula, VNodes: 1, HashTag: config.Off},
	}[random.IntN(3)]}
	for i := range 1 + random.IntN(5) {
		server := i
		if pool.Ring.Distribution != "" {
			server = random.IntN(3) // several names for one
		}
		pool.Shards = append(pool.Shards, config.Shard{
			Name: fmt.Sprint("s", i), Addr: fmt.Sprintf("rediss://u:s3cr3t@h%d", server), Weight: 1 + random.IntN(3), Drain: i > 0 && random.IntN(3) == 0,
		})
	}
	pool.Pins = []config.Pin{{Prefix: "\xfe:"}, {DB: new(0), Shard: "s0"}}[:random.IntN(3)]
	return pool
}

func TestAStoredDescriptionGivesTheSamePlacementAndNoSecret(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 200 {
		pool, layout := resolved(t, randomPool(random))
		text, err := json.Marshal(topology.Describe(pool))
		var stored topology.Description
		if err != nil || json.Unmarshal(text, &stored) != nil || strings.Contains(string(text), "s3cr3t") {
			t.Fatalf("%+v is stored as %s, %v", pool, text, err)
		}
		if _, again := resolved(t, stored.Into(config.Pool{}, nil)); again.Fingerprint != layout.Fingerprint || !again.Shards[0].Target().TLS {
			t.Fatalf("%s does not give %+v", text, pool)
		}
	}
}

func TestADrainedShardHasNoPointsOnTheRing(t *testing.T) {
	for _, distribution := range []ring.Distribution{ring.Consistent, ring.Ketama, ring.Modula, ring.Rendezvous} {
		r, a, c := config.Ring{Distribution: distribution}, config.Shard{Addr: "a:1"}, config.Shard{Addr: "c:1"}
		_, without := resolved(t, config.Pool{Ring: r, Shards: []config.Shard{a, c}})
		_, drained := resolved(t, config.Pool{Ring: r, Shards: []config.Shard{a, {Addr: "b:1", Weight: 2, Drain: true}, c}})
		if drained.Fingerprint != without.Fingerprint || len(drained.Shards) != 2 {
			t.Errorf("under %s it changes the placement", distribution)
		}
	}
}
