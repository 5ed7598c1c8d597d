//go:build unix

package e2e

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

// everyType is keys of every type, described in a way that any version of Redis agrees on.
type everyType map[string]string

var typeSamples = []string{
	"SET $ v$", "SET $ 12", "SETBIT $ 77 1", "PFADD $ a b $", "RPUSH $ a 1 a $", "SADD $ 1 2 3", "SADD $ a b $", "HSET $ f $ 1 2",
	"ZADD $ 0.1 a 1e-300 b -inf c inf d 9007199254740993 e 3.0000000000000004 $", "GEOADD $ 13.361389 38.115556 $",
	"XGROUP CREATE $ empty 5-5 MKSTREAM",
	// Entries 1-1 and 3-1 are pending though they have gone, and the last id is that of no entry.
	"XADD $ 1-1 f $;XADD $ 2-1 f 1 f 2;XADD $ 3-1 g 3;XADD $ 4-1 h 4;XADD $ 18446744073709551615-7 i 5;XGROUP CREATE $ g 0;XGROUP CREATE $ idle 2-1;" +
		"XGROUP CREATECONSUMER $ idle nobody;XREADGROUP GROUP g one COUNT 3 STREAMS $ >;XREADGROUP GROUP g two COUNT 1 STREAMS $ >;" +
		"XCLAIM $ g two 0 2-1 RETRYCOUNT 7;XTRIM $ MAXLEN 4;XDEL $ 3-1 18446744073709551615-7",
}

// largeSamples make keys of about 600 kB, which take several pieces.
var largeSamples = []string{
	"redis.call('APPEND', k, v)", "redis.call('RPUSH', k, v)", "redis.call('SADD', k, v)", "redis.call('HSET', k, i, v)", "redis.call('ZADD', k, i / 7, v)",
	"redis.call('XADD', k, i .. '-0', 'f', v) if i == 1 then redis.call('XGROUP', 'CREATE', k, 'g', 0) end " +
		"if i == 1500 then redis.call('XREADGROUP', 'GROUP', 'g', 'c', 'STREAMS', k, '>') end",
}

func newEveryType(t *testing.T, addr string) everyType {
	c, all := testenv.Dial(t, addr), everyType{}
	write := func(words ...string) {
		if reply := c.Do(words...); reply.IsError() {
			t.Fatalf("%.200q gets %q", words, reply)
		}
	}
	for i := range 15 * len(typeSamples) {
		key := fmt.Sprint("t", i)
		for command := range strings.SplitSeq(strings.ReplaceAll(typeSamples[i%len(typeSamples)], "$", key), ";") {
			write(strings.Fields(command)...)
		}
		all[key] = ""
	}
	for i := range 3 * len(largeSamples) {
		key := fmt.Sprint("large", i)
		write("EVAL", "local k = KEYS[1] for i = 1, 2000 do local v = i .. string.rep('x', 300) "+largeSamples[i%len(largeSamples)]+" end", "1", key)
		all[key] = ""
	}
	for _, key := range []string{"", "\x00\xff\r\n", "{}", "a}{b", "{t}*"} {
		write("SET", key, key)
		all[key] = ""
	}
	for key := range all {
		if len(key)%2 == 1 {
			write("EXPIRE", key, "100000")
		}
		all[key] = describe(c, key)
	}
	return all
}

// check goes through a proxy, which moves any key that is still to move.
func (all everyType) check(t *testing.T, addr string) {
	t.Helper()
	c := testenv.Dial(t, addr)
	for key, want := range all {
		equal(t, strconv.Quote(key), describe(c, key), want)
	}
	for key := range c.Do("KEYS", "*").All() {
		if _, ok := all[key.String()]; !ok && !strings.HasPrefix(key.String(), "k") {
			t.Fatalf("the key %q has appeared", key)
		}
	}
}

func describe(c *testenv.Conn, key string) string {
	kind := c.Do("TYPE", key).String()
	ttl, _ := c.Do("TTL", key).Int()
	var parts []string
	switch kind {
	case "string":
		parts = []string{c.Do("GET", key).String()}
	case "list":
		parts = []string{string(c.Do("LRANGE", key, "0", "-1"))}
	case "set":
		for member := range c.Do("SMEMBERS", key).All() {
			parts = append(parts, member.String())
		}
	case "hash":
		for field, value := range c.Do("HGETALL", key).Pairs() {
			parts = append(parts, string(field)+string(value))
		}
	case "zset":
		for member, text := range c.Do("ZRANGE", key, "0", "-1", "WITHSCORES").Pairs() {
			score, _ := strconv.ParseFloat(text.String(), 64)
			parts = append(parts, fmt.Sprintf("%s %b", member, score))
		}
	case "stream":
		parts = describeStream(c, key)
	}
	slices.Sort(parts)
	return fmt.Sprint(kind, " ", (ttl+500)/1000, " ", ttl == -1, " ", parts)
}

func describeStream(c *testenv.Conn, key string) []string {
	parts := []string{string(c.Do("XRANGE", key, "-", "+")), c.Do("XINFO", "STREAM", key).Get("last-generated-id").String()}
	for group := range c.Do("XINFO", "GROUPS", key).All() {
		name := group.Get("name").String()
		parts = append(parts, name+" at "+group.Get("last-delivered-id").String())
		for consumer := range c.Do("XINFO", "CONSUMERS", key, name).All() {
			parts = append(parts, name+" has "+consumer.Get("name").String())
		}
		for entry := range c.Do("XPENDING", key, name, "-", "+", "10000").All() {
			parts = append(parts, fmt.Sprintf("%s gave %s to %s %s times", name, entry.At(0).Text(), entry.At(1).Text(), entry.At(3).Text()))
		}
	}
	return parts
}

// counting has clients pipeline INCR on keys of their own during an event, and checks every count. If
// it is lenient they may get SHARDLOST, and it returns how often they did.
func counting(t *testing.T, addr string, isLenient bool, event func()) int64 {
	const clients, keys = 4, 150
	var counts, doubts [clients][keys]int64
	var lost, right atomic.Int64
	prefix := fmt.Sprint("kc", time.Now().UnixNano(), ".")
	take := func(t *testing.T, id, k int, reply resp.Value) {
		if isLenient && reply.HasCode("SHARDLOST") {
			doubts[id][k]++
			lost.Add(1)
			return
		}
		n, ok := reply.Int()
		if want := counts[id][k] + 1; !ok || n < want || n > want+doubts[id][k] {
			t.Fatalf("counter %d.%d got %q, not %d; %d are in doubt", id, k, reply, want, doubts[id][k])
		}
		counts[id][k], doubts[id][k] = n, 0
		right.Add(1)
	}
	during(t, clients, func(t *testing.T, id int) func(int) {
		c, random := testenv.Dial(t, addr), rand.New(rand.NewPCG(3, uint64(id)))
		return func(int) {
			picks, commands := make([]int, 1+random.IntN(8)), []string{}
			for i := range picks {
				picks[i] = []int{random.IntN(keys), picks[0]}[i%2]
				commands = append(commands, fmt.Sprint("INCR ", prefix, id, ".", picks[i]))
			}
			c.Send(commands...)
			for _, k := range picks {
				take(t, id, k, c.Reply())
			}
			time.Sleep(2 * time.Millisecond)
		}
	}, event)
	c := testenv.Dial(t, addr)
	for i := 0; i < clients*keys && !t.Failed(); i++ {
		take(t, i/keys, i%keys, c.Do("INCR", fmt.Sprint(prefix, i/keys, ".", i%keys)))
	}
	t.Logf("%d counts were right, and %d in doubt", right.Load(), lost.Load())
	return lost.Load()
}
