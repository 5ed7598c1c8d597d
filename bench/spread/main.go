// Spread prints the experiment in docs/ring.md: how evenly keys spread over
// shards, and how many move when a shard is added.
package main

import (
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"slices"

	"github.com/ringproxy/ringproxy/ring"
)

const (
	keyCount   = 1_000_000
	shardCount = 10
)

type result struct {
	deviation, moved float64
	fewest, most     int
}

// measure places the same seeded keys on shardCount shards and on one more.
func measure(option ring.Option) (r result, err error) {
	shards := make([]ring.Shard, shardCount+1)
	for i := range shards {
		shards[i].Name = fmt.Sprint("shard-", i)
	}
	before, err := ring.New(shards[:shardCount], option)
	if err != nil {
		return r, err
	}
	after, err := ring.New(shards, option)
	if err != nil {
		return r, err
	}
	random, counts := rand.New(rand.NewPCG(1, 1)), make([]int, shardCount)
	var key []byte
	for range keyCount {
		key = fmt.Appendf(key[:0], "%016x", random.Uint64())
		owner := before.Locate(key)
		counts[owner]++
		if after.Locate(key) != owner {
			r.moved += 1.0 / keyCount
		}
	}
	variance := 0.0
	for _, n := range counts {
		off := float64(n - keyCount/shardCount)
		variance += off * off / shardCount
	}
	r.deviation, r.fewest, r.most = math.Sqrt(variance), slices.Min(counts), slices.Max(counts)
	return r, nil
}

func table() (string, error) {
	text := "| Placement | Standard deviation | Fewest keys | Most keys | Moved, 10 → 11 shards |\n|---|--:|--:|--:|--:|\n"
	for _, row := range []struct {
		name   string
		option ring.Option
	}{
		{"ring, 1 vnode", ring.WithVNodes(1)},
		{"ring, 10 vnodes", ring.WithVNodes(10)},
		{"ring, 160 vnodes", ring.WithVNodes(160)},
		{"ring, 4,096 vnodes (default)", ring.WithVNodes(4096)},
		{"modula", ring.WithDistribution(ring.Modula)},
	} {
		r, err := measure(row.option)
		if err != nil {
			return "", err
		}
		text += fmt.Sprintf("| %s | %.0f | %d | %d | %.1f%% |\n", row.name, r.deviation, r.fewest, r.most, 100*r.moved)
	}
	return text, nil
}

func main() {
	text, err := table()
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	fmt.Print(text)
}
