package ring_test

import (
	"flag"
	"fmt"
	"slices"
	"testing"

	"github.com/cespare/xxhash/v2"
	"pgregory.net/rapid"

	"github.com/ringproxy/ringproxy/ring"
)

func init() {
	// A fixed default keeps runs repeatable; -rapid.seed still overrides it.
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
}

func drawShards(t *rapid.T) []ring.Shard {
	shard := rapid.Custom(func(t *rapid.T) ring.Shard {
		return ring.Shard{Name: rapid.StringN(1, 6, -1).Draw(t, "name"), Weight: rapid.IntRange(1, 3).Draw(t, "weight")}
	})
	return rapid.SliceOfNDistinct(shard, 2, 8, func(s ring.Shard) string { return s.Name }).Draw(t, "shards")
}

func drawVNodes(t *rapid.T) int { return rapid.IntRange(1, 40).Draw(t, "vnodes") }

func drawKeys(t *rapid.T) []string { return rapid.SliceOfN(rapid.String(), 40, 40).Draw(t, "keys") }

func TestLocateFollowsTheSpecification(t *testing.T) {
	tiny := func(b []byte) uint64 { return xxhash.Sum64(b) % 50 }
	hashes := []func([]byte) uint64{xxhash.Sum64, narrowHash, tiny}
	rapid.Check(t, func(t *rapid.T) {
		shards, vnodes := drawShards(t), drawVNodes(t)
		hash := hashes[rapid.IntRange(0, 2).Draw(t, "hash")]
		r := build(t, shards, ring.WithVNodes(vnodes), ring.WithHash(hash), ring.WithHashTag(""))
		for _, key := range drawKeys(t) {
			want, nearest := "", uint64(0)
			for _, s := range shards {
				for i := range vnodes * s.Weight {
					ahead := hash(fmt.Appendf(nil, "%s#%d", s.Name, i)) - hash([]byte(key))
					if want == "" || ahead < nearest || ahead == nearest && s.Name < want {
						want, nearest = s.Name, ahead
					}
				}
			}
			if got := owner(r, key); got != want {
				t.Fatalf("%q is on %q, want %q", key, got, want)
			}
		}
	})
}

func TestAddingAShardMovesKeysOnlyOntoIt(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		shards, vnodes := drawShards(t), ring.WithVNodes(drawVNodes(t))
		before, after := build(t, shards[1:], vnodes), build(t, shards, vnodes)
		for _, key := range drawKeys(t) {
			if was, now := owner(before, key), owner(after, key); now != was && now != shards[0].Name {
				t.Fatalf("%q moved from %q to %q", key, was, now)
			}
		}
	})
}

func TestRemovingAShardMovesOnlyItsKeysToTheirSuccessors(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		shards, vnodes := drawShards(t), ring.WithVNodes(drawVNodes(t))
		gone := rapid.IntRange(0, len(shards)-1).Draw(t, "gone")
		before, after := build(t, shards, vnodes), build(t, slices.Delete(slices.Clone(shards), gone, gone+1), vnodes)
		for _, key := range drawKeys(t) {
			order := slices.Collect(before.Successors([]byte(key)))
			if len(slices.Compact(slices.Sorted(slices.Values(order)))) != len(shards) || order[0] != before.Locate([]byte(key)) {
				t.Fatalf("successors of %q are %v", key, order)
			}
			want := order[0]
			if want == gone {
				want = order[1]
			}
			if got := owner(after, key); got != shards[want].Name {
				t.Fatalf("%q is on %q, want %q", key, got, shards[want].Name)
			}
		}
	})
}

func TestListOrderChangesNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		shards := drawShards(t)
		opts := []ring.Option{
			ring.WithVNodes(drawVNodes(t)),
			ring.WithDistribution(rapid.SampledFrom([]ring.Distribution{ring.Consistent, ring.Modula, ring.Ketama}).Draw(t, "distribution")),
		}
		a, b := build(t, shards, opts...), build(t, rapid.Permutation(shards).Draw(t, "order"), opts...)
		if a.Fingerprint() != b.Fingerprint() {
			t.Fatalf("fingerprints differ")
		}
		for _, key := range drawKeys(t) {
			if owner(a, key) != owner(b, key) {
				t.Fatalf("%q is on %q and on %q", key, owner(a, key), owner(b, key))
			}
		}
	})
}
