//go:build unix

package e2e

import (
	"bufio"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/mcwire"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

// readListing returns the keys in a listing, and its last line.
func readListing(t *testing.T, in *bufio.Reader) (keys []string, last string) {
	for {
		line, err := in.ReadString('\n')
		testenv.Check(t, err)
		if !strings.HasPrefix(line, "key=") && !strings.HasPrefix(line, "ITEM ") {
			slices.Sort(keys)
			return keys, strings.TrimSpace(line)
		}
		keys = append(keys, string(mcwire.ListedKey([]byte(line))))
	}
}

func dialLines(t *testing.T, addr string) (*testenv.Conn, *bufio.Reader) {
	c := testenv.Dial(t, addr)
	testenv.Check(t, c.SetReadDeadline(time.Now().Add(testenv.Patience)))
	return c, bufio.NewReader(c)
}

// With one queue, stats cachedump shows every item at once.
func startListable(t *testing.T, n int) (shards []*testenv.Server) {
	for range n {
		shards = append(shards, testenv.StartMemcached(t, "-o", "no_lru_maintainer"))
	}
	return shards
}

func TestEveryShardsKeysAreListed(t *testing.T) {
	t.Parallel()
	f, keys := startOn(t, startListable(t, 3), memcached), slices.Sorted(slices.Values(numberedKeys("k", 60)))
	c, in := dialLines(t, f.addr)
	c.Raw("lru_crawler metadump all\r\n")
	_, last := readListing(t, in)
	equal(t, "the end of an empty listing", last, "END")

	storeItems(t, f.addr, keys, "v")
	commands := []string{"lru_crawler metadump all", "lru_crawler metadump hash", "lru_crawler metadump 1", "stats cachedump 1 100", "stats cachedump 1 0"}
	c.Raw(strings.Join(commands, "\r\n") + "\r\nstats cachedump 1 7\r\nlru_crawler metadump 999\r\nmn\r\n")
	for _, command := range commands {
		listed, last := readListing(t, in)
		equal(t, command, fmt.Sprint(listed, last), fmt.Sprint(keys, "END"))
	}
	listed, _ := readListing(t, in)
	equal(t, "items within the limit", len(listed), 7)
	for _, want := range []string{"BADCLASS invalid class id", "MN"} {
		_, last := readListing(t, in)
		equal(t, "the reply", last, want)
	}

	f.shards[1].Kill()
	f.awaitMetric(2, "shard_up")
	for _, command := range commands {
		c.Raw(command + "\r\n")
		_, last := readListing(t, in)
		contains(t, last, "SERVER_ERROR SHARDDOWN")
	}
}

func TestALongListingWaitsForItsReaderAndSaysIfItIsCutShort(t *testing.T) {
	t.Parallel()
	f := startOn(t, startListable(t, 2), memcached, "limits: {client_replies: 4MiB}")
	keys := numberedKeys(strings.Repeat("k", 240), 60_000)
	storeItems(t, f.addr, keys, "v")
	c, in := dialLines(t, f.addr)
	ask := func() {
		c.Raw("lru_crawler metadump all\r\n")
		testenv.Eventually(t, "the listing piles up", func() bool { return f.metric("client_memory_bytes") > 512<<10 })
	}
	ask()
	equal(t, "another client's items", countItems(t, f.addr, keys[:5]), 5)
	listed, last := readListing(t, in)
	equal(t, "the listing", fmt.Sprint(len(slices.Compact(listed)), last), "60000END")

	c, _ = dialLines(t, f.addr) // whose socket's buffers have not grown
	ask()
	testenv.Check(t, c.Close())
	f.awaitMetric(0, "shard_leases")

	c, in = dialLines(t, f.addr)
	ask()
	f.shards[1].Kill()
	_, last = readListing(t, in)
	contains(t, last, "SERVER_ERROR SHARD")
}

func TestAListingWhileKeysMoveHasThemAllAndNoneOfTheProxys(t *testing.T) {
	t.Parallel()
	shards, keys := startListable(t, 2), slices.Sorted(slices.Values(numberedKeys("k", 300)))
	g := startGrowth(t, shards[0], shards[1], memcached)
	storeItems(t, g.addr, keys, "v")
	g.forward("keys_per_second: 100")
	testenv.Eventually(t, "keys are moving", func() bool { return countItems(t, shards[1].Addr, keys) > 0 })
	c, in := dialLines(t, g.addr)
	for _, command := range []string{"lru_crawler metadump hash", "stats cachedump 1 0"} {
		c.Raw(command + "\r\n")
		listed, last := readListing(t, in)
		equal(t, command, fmt.Sprint(slices.Compact(listed), last), fmt.Sprint(keys, "END"))
	}
}

func TestStatisticsAreThoseOfOneMemcached(t *testing.T) {
	t.Parallel()
	var replies [2]string
	for i, addr := range []string{startMemcached(t).addr, testenv.StartMemcached(t).Addr} {
		replies[i] = converse(t, addr, packet(0x10, 1, nil, "detail on", ""))
		storeItems(t, addr, numberedKeys("user:", 20), "v")
		replies[i] += exchange(t, addr, "get user:1 user:2 user:none|stats detail dump|stats detail|stats cachedump|stats cachedump x 1|flush_all")
		replies[i] += converse(t, addr, packet(0x10, 2, nil, "detail dump", "")+packet(0x10, 3, nil, "detail off", "")+packet(0x10, 4, nil, "detail x", ""))
		replies[i] += regexp.MustCompile(`STAT cmd_flush \d+`).FindString(exchange(t, addr, "stats"))
	}
	equal(t, "the replies", fmt.Sprintf("%q", replies[0]), fmt.Sprintf("%q", replies[1]))
	contains(t, replies[0], "PREFIX user get 3 hit 2", "STAT cmd_flush 1")
}
