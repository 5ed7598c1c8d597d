package ring_test

import (
	"errors"
	"fmt"
	"hash/crc32"
	"math"
	"slices"
	"strconv"
	"testing"

	"github.com/cespare/xxhash/v2"

	"github.com/ringproxy/ringproxy/ring"
)

func named(names ...string) []ring.Shard {
	shards := make([]ring.Shard, len(names))
	for i, name := range names {
		shards[i].Name = name
	}
	return shards
}

func numbered(n int) []ring.Shard {
	shards := make([]ring.Shard, n)
	for i := range shards {
		shards[i].Name = "s" + strconv.Itoa(i)
	}
	return shards
}

type fataler interface{ Fatalf(string, ...any) }

func build(t fataler, shards []ring.Shard, opts ...ring.Option) *ring.Ring {
	r, err := ring.New(shards, opts...)
	if err != nil {
		t.Fatalf("New: %v", err)
	}
	return r
}

func owner(r *ring.Ring, key string) string { return r.Shards()[r.Locate([]byte(key))].Name }

// These values are a stored format. If this test fails, the code is wrong.
func TestGoldenPlacement(t *testing.T) {
	r := build(t, named("a", "b", "c"))
	for key, want := range map[string]string{
		"hello": "a", "foo": "b", "user:1000": "b", "": "b", "bar": "c", "zebra": "c",
		"{hello}.x": "a", "x{foo}{bar}": "b",
	} {
		if got := owner(r, key); got != want {
			t.Errorf("%q is on %s, want %s", key, got, want)
		}
	}

	weighted := []ring.Shard{{"s10", 1}, {"s2", 3}, {"cache-é", 2}}
	for _, tc := range []struct {
		distribution        ring.Distribution
		owners, fingerprint string
	}{
		{ring.Consistent, "1121222221121211221121111211100120200121212012121212222111111110", "2573b18ff172906b"},
		{ring.Modula, "0112112111021112012100121111112222221101221111221122101111122211", "450f1249132ffb32"},
	} {
		r := build(t, weighted, ring.WithDistribution(tc.distribution))
		owners := ""
		for i := range 64 {
			owners += strconv.Itoa(r.Locate(fmt.Appendf(nil, "key:%d", i)))
		}
		if owners != tc.owners || r.Fingerprint() != tc.fingerprint {
			t.Errorf("%s: owners %s, fingerprint %s", tc.distribution, owners, r.Fingerprint())
		}
	}
}

func TestHashTags(t *testing.T) {
	for _, tc := range []struct{ tag, key, want string }{
		{"{}", "a{b}c", "b"},
		{"{}", "{}{a}", "{}{a}"},
		{"{}", "{{a}}", "{a"},
		{"{}", "}a{", "}a{"},
		{"{}", "{a", "{a"},
		{"{}", "{a}{b}", "a"},
		{"$$", "x$y$z", "y"},
		{"", "a{b}c", "a{b}c"},
	} {
		r := build(t, named("a"), ring.WithHashTag(tc.tag), ring.WithVNodes(1))
		if got := string(r.Tag([]byte(tc.key))); got != tc.want {
			t.Errorf("tag %q of %q is %q, want %q", tc.tag, tc.key, got, tc.want)
		}
	}
}

func TestNewRefusesBadInput(t *testing.T) {
	if _, err := ring.New(nil); !errors.Is(err, ring.ErrEmpty) {
		t.Errorf("no shards: %v", err)
	}
	for name, tc := range map[string]struct {
		shards []ring.Shard
		option ring.Option
	}{
		"duplicate":       {named("a", "a"), ring.WithVNodes(1)},
		"unnamed":         {named(""), ring.WithVNodes(1)},
		"negative weight": {[]ring.Shard{{"a", -1}}, ring.WithVNodes(1)},
		"huge weight":     {[]ring.Shard{{"a", math.MaxInt}}, ring.WithVNodes(2)},
		"no vnodes":       {named("a"), ring.WithVNodes(0)},
		"huge vnodes":     {named("a"), ring.WithVNodes(math.MaxInt)},
		"tag":             {named("a"), ring.WithHashTag("{")},
		"distribution":    {named("a"), ring.WithDistribution("spiral")},
	} {
		if _, err := ring.New(tc.shards, tc.option); err == nil {
			t.Errorf("%s: accepted", name)
		}
	}
}

func TestEqualPointsGoToTheLowerName(t *testing.T) {
	r := build(t, named("b", "a", "c"), ring.WithHash(func([]byte) uint64 { return 7 }))
	if got := owner(r, "k"); got != "a" {
		t.Errorf("owner is %s", got)
	}
	if got := r.Shares(); !slices.Equal(got, []float64{0, 1, 0}) {
		t.Errorf("shares are %v", got)
	}
}

func TestSharesPredictWhereKeysGo(t *testing.T) {
	const keys = 100_000
	for _, option := range []ring.Option{ring.WithVNodes(1), ring.WithVNodes(4096), ring.WithDistribution(ring.Modula)} {
		r := build(t, []ring.Shard{{"a", 1}, {"b", 2}, {"c", 5}}, option)
		counts := make([]float64, 3)
		for i := range keys {
			counts[r.Locate(strconv.AppendInt(nil, int64(i), 10))]++
		}
		total := 0.0
		for i, share := range r.Shares() {
			total += share
			if math.Abs(share-counts[i]/keys) > 0.006 {
				t.Errorf("shard %d: share %.4f, but got %.4f of the keys", i, share, counts[i]/keys)
			}
		}
		if math.Abs(total-1) > 1e-9 {
			t.Errorf("shares add up to %v", total)
		}
	}
}

func TestFingerprintTellsPlacementsApart(t *testing.T) {
	seen := map[string]int{}
	for i, r := range []*ring.Ring{
		build(t, named("a", "b")),
		build(t, named("a", "c")),
		build(t, named("ab")),
		build(t, []ring.Shard{{"a", 2}, {"b", 1}}),
		build(t, named("a", "b"), ring.WithVNodes(1)),
		build(t, named("a", "b"), ring.WithHashTag("")),
		build(t, named("a", "b"), ring.WithDistribution(ring.Modula)),
		build(t, named("a", "b"), ring.WithHash(narrowHash)),
	} {
		if j, ok := seen[r.Fingerprint()]; ok {
			t.Errorf("rings %d and %d share a fingerprint", j, i)
		}
		seen[r.Fingerprint()] = i
	}
	same := build(t, []ring.Shard{{"b", 1}, {"a", 0}}, ring.WithHash(xxhash.Sum64))
	if i, ok := seen[same.Fingerprint()]; !ok || i != 0 {
		t.Error("the same placement has another fingerprint")
	}
}

func narrowHash(b []byte) uint64 { return uint64(crc32.ChecksumIEEE(b)) }

func TestLocateAllocatesNothing(t *testing.T) {
	key := []byte("user:{1000}:name")
	for _, n := range []int{3, 1000} {
		r := build(t, numbered(n), ring.WithVNodes(160))
		if allocs := testing.AllocsPerRun(100, func() { r.Locate(key) }); allocs != 0 {
			t.Errorf("%d shards: %v allocations", n, allocs)
		}
	}
}

func BenchmarkLocate(b *testing.B) {
	keys := make([][]byte, 1<<16)
	for i := range keys {
		keys[i] = fmt.Appendf(nil, "key:%012d", i)
	}
	for _, n := range []int{3, 1000} {
		r := build(b, numbered(n))
		b.Run(fmt.Sprint("shards=", n), func(b *testing.B) {
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				r.Locate(keys[i%len(keys)])
			}
		})
	}
}

func Example() {
	shards := []ring.Shard{{Name: "a"}, {Name: "b"}, {Name: "c"}}
	r, err := ring.New(shards)
	if err != nil {
		panic(err)
	}
	fmt.Println(shards[r.Locate([]byte("user:1000"))].Name)
	// Output: b
}
