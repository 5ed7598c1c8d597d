//go:build unix

package e2e

import (
	"flag"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

var hugeMembers = flag.Int("huge-members", 100_000, "the size of the sorted set that moves in pieces; -v shows what that costs")

// The times are only logged, since a busy machine can make them anything.
func TestAHugeKeyMovesInPiecesAndAppearsAtOnce(t *testing.T) {
	shards := startShards(t, 2, "--enable-debug-command", "yes", "--slowlog-log-slower-than", "1000", "--slowlog-max-len", "100000")
	two := addrsOf(shards)
	n := startNode(t, two[:1])
	keys, source, target := keysThatMove(t, two, 2001), testenv.Dial(t, two[0]), testenv.Dial(t, two[1])
	huge, others := keys[0], keys[1:]
	for at := 0; at < *hugeMembers; at += 50_000 {
		source.Do("EVAL", "for i = ARGV[1] + 1, ARGV[2] + 0 do redis.call('ZADD', KEYS[1], i / 3, 'member:' .. i) end", "1", huge, fmt.Sprint(at), fmt.Sprint(min(at+50_000, *hugeMembers)))
	}
	setEach(source, others, "v")
	source.Want("EXPIRE "+huge+" 9000", ":1")
	digest := string(source.Do("DEBUG", "DIGEST-VALUE", huge))
	n.reload(two, migrateFrom(two[:1], crawling))
	dialogue(t, source, "SLOWLOG RESET → +OK\nCONFIG RESETSTAT → +OK")

	var longest time.Duration
	began, whole := time.Now(), fmt.Sprint(":", *hugeMembers)
	during(t, 1, func(t *testing.T, _ int) func(int) {
		c, target := testenv.Dial(t, n.addr), testenv.Dial(t, two[1])
		return func(i int) {
			asked := time.Now()
			c.Want("GET "+others[i%len(others)], "$1 v")
			longest = max(longest, time.Since(asked))
			if size := testenv.Flat(target.Do("ZCARD", huge)); size != ":0" && size != whole {
				t.Fatalf("the target shows %s members", size)
			}
			time.Sleep(5 * time.Millisecond)
		}
	}, func() { awaitReply(t, n.dial(), "ZCARD "+huge, whole) })
	took := time.Since(began)

	var slowest int64
	for _, shard := range []*testenv.Conn{source, target} {
		for entry := range shard.Do("SLOWLOG", "GET", "-1").All() {
			micros, _ := entry.At(2).Int()
			slowest = max(slowest, micros)
		}
	}
	_, metrics := httpGet(t, "http://"+n.admin+"/metrics")
	_, resident, _ := strings.Cut(metrics, "\nprocess_resident_memory_bytes ")
	bytes, _ := strconv.ParseFloat(strings.SplitN(resident, "\n", 2)[0], 64)
	t.Logf("%d members took %v; the slowest command %d ms, another key's longest wait %v, the proxy's memory %.0f MiB",
		*hugeMembers, took, slowest/1000, longest, bytes/(1<<20))

	_, calls, _ := strings.Cut(source.Do("INFO", "commandstats").String(), "cmdstat_zrange:calls=")
	pieces, _ := strconv.Atoi(strings.Split(calls, ",")[0])
	equal(t, "no read has over 125 members", pieces >= *hugeMembers/125, true)
	equal(t, "its digest", string(target.Do("DEBUG", "DIGEST-VALUE", huge)), digest)
	ttl, _ := target.Do("TTL", huge).Int()
	equal(t, "its lifetime is kept", ttl > 8000 && ttl <= 9000, true)
	source.Want("EXISTS "+huge, ":0")
	dialogue(t, target, "SELECT 15 → +OK\nKEYS *staged* → *0")
}

// pushHuge makes a list of 5 MB.
func pushHuge(c *testenv.Conn, key string) {
	c.Do("EVAL", "for i = 1, 5000 do redis.call('RPUSH', KEYS[1], i .. string.rep('x', 1000)) end", "1", key)
}

func TestTwoCopiesOfAHugeKeyAreComparedAhead(t *testing.T) {
	t.Parallel()
	g := startGrowth(t, testenv.StartRedis(t), testenv.StartRedis(t))
	c, target, keys := g.dial(), g.direct(1), keysThatMove(t, g.two, 300)
	same, other := keys[0], keys[1]
	setEach(c, keys[2:], "v")
	g.forward(crawling)
	for _, key := range []string{same, other} {
		pushHuge(g.direct(0), key)
		pushHuge(target, key)
	}
	target.Want("LSET "+other+" 4000 changed", "+OK")
	g.forward()
	g.awaitMigration()
	dialogue(t, c, "LLEN "+same+" → :5000\nLLEN "+other+" → :5000")
	dialogue(t, target, "SELECT 15 → +OK\nKEYS *:"+same+" → *0\nKEYS *conflict*:"+other+" → *1 ...")
}

func TestAHugeKeyThatBreaksItsConnectionIsNamedAndHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	g := startGrowth(t, testenv.StartRedis(t), testenv.StartRedis(t, "--client-query-buffer-limit", "1mb"))
	c, keys := g.dial(), keysThatMove(t, g.two, 100)
	c.Do("RPUSH", keys[0], strings.Repeat("x", 5<<20))
	setEach(c, keys[1:], "v")
	g.forward()
	testenv.Eventually(t, "the rest have moved", func() bool {
		return len(g.safety().Migration.StuckKeys) == 1 && g.metric("migration_keys_moved_total") == 99
	})
	g.direct(1).Want("CONFIG SET client-query-buffer-limit 1gb", "+OK")
	g.awaitMigration()
	c.Want("LLEN "+keys[0], ":1")
}
