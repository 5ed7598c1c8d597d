package ring_test

import (
	"math"
	"slices"
	"strconv"
	"testing"

	"github.com/cespare/xxhash/v2"

	"github.com/ringproxy/ringproxy/ring"
)

// The end-to-end tests check the signed values against a real twemproxy too.
func TestTwemproxyHashVectors(t *testing.T) {
	const key = "user:1000:ab\xe2\x82\xac"
	vectors := map[string][3]uint64{
		"one_at_a_time": {2297466611, 3018915037, 3236233342}, "md5": {3195025439, 1123721834, 1123721834},
		"crc16": {3662830516, 4273944914, 4273944914}, "crc32": {10542, 3567, 3567}, "crc32a": {2838417488, 233774945, 233774945},
		"fnv1_64": {473199127, 2634278892, 1681178860}, "fnv1a_64": {1488911807, 554129018, 446835578},
		"fnv1_32": {67176023, 1206200108, 3131940908}, "fnv1a_32": {280767167, 3420450458, 4246545306},
		"hsieh": {3738850110, 92715346, 1655101586}, "murmur": {4142305122, 3485042943, 3485042943},
		"jenkins": {1442444624, 3570389582, 3570389582},
	}
	for _, name := range ring.TwemproxyHashes() {
		signed, err := ring.TwemproxyHash(name, false)
		unsigned, _ := ring.TwemproxyHash(name, true)
		if err != nil {
			t.Fatal(err)
		}
		if got := [3]uint64{signed([]byte("apple")), signed([]byte(key)), unsigned([]byte(key))}; got != vectors[name] || signed(nil) != 0 {
			t.Errorf("%s gives %v, want %v", name, got, vectors[name])
		}
		a, b := build(t, named("a"), ring.WithHash(signed)), build(t, named("a"), ring.WithHash(unsigned))
		if differ := vectors[name][1] != vectors[name][2]; (a.Fingerprint() != b.Fingerprint()) != differ {
			t.Errorf("%s: the fingerprint does not follow the signedness", name)
		}
	}
}

func TestKetamaGoldenPlacement(t *testing.T) {
	r := build(t, named("server1", "server2", "server3", "server4"), ring.WithDistribution(ring.Ketama))
	for key, want := range map[string]string{"apple": "server1", "user:1000": "server1", "hello": "server4", "zebra": "server3"} {
		if got := owner(r, key); got != want {
			t.Errorf("%s is on %s, want %s", key, got, want)
		}
	}
}

func TestAShardWithNoKetamaPointsOwnsNothingAndComesLast(t *testing.T) {
	r := build(t, []ring.Shard{{"light", 1}, {"heavy", 100_000}}, ring.WithDistribution(ring.Ketama))
	shares := r.Shares()
	if got := slices.Collect(r.Successors([]byte("k"))); !slices.Equal(got, []int{1, 0}) || shares[0] != 0 || math.Abs(shares[1]-1) > 1e-9 {
		t.Errorf("successors %v, shares %v", got, shares)
	}
}

func TestRendezvousSuccessorsInheritKeys(t *testing.T) {
	shards, option := numbered(5), ring.WithDistribution(ring.Rendezvous)
	r := build(t, shards, option)
	for i := range 200 {
		key := strconv.Itoa(i)
		order := slices.Collect(r.Successors([]byte(key)))
		without := build(t, slices.Delete(slices.Clone(shards), order[0], order[0]+1), option)
		if order[0] != r.Locate([]byte(key)) || owner(without, key) != shards[order[1]].Name {
			t.Fatalf("successors of %s are %v", key, order)
		}
	}
	if _, err := ring.New([]ring.Shard{{"a", 2}}, option); err == nil {
		t.Error("a weight was accepted")
	}
}

func TestAWrongHashIsAnErrorAndANarrowOneHasTrueShares(t *testing.T) {
	if _, err := ring.TwemproxyHash("murmurr", false); err == nil {
		t.Error("a misspelt name was accepted")
	}
	if _, err := ring.New(named("a", "b"), ring.WithDistribution(ring.Ketama), ring.WithHash(xxhash.Sum64)); err == nil {
		t.Error("ketama took a hash of 64 bits")
	}
	murmur, _ := ring.TwemproxyHash("murmur", false)
	for _, share := range build(t, named("a", "b", "c"), ring.WithHash(murmur)).Shares() {
		if share < 0.3 || share > 0.37 {
			t.Errorf("a shard of three has the share %v", share)
		}
	}
}
