package e2e

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

func TestKeysLandOnTheirShards(t *testing.T) {
	f := start(t)
	c := f.dial()
	c.Want(abc("MSET @a 1 @b 2 @c 3 {@c}x 4"), "+OK")
	f.direct(0).Want("KEYS *", "*1 $5 "+keyA)
	f.direct(1).Want("KEYS *", "*1 $3 "+keyB)
	f.direct(2).Want("DBSIZE", ":2")
	c.Want(abc("MGET @c none @a @b @c"), "*5 $1 3 $-1 $1 1 $1 2 $1 3")
	c.Want(abc("EXISTS @a @b @a none"), ":3")
	c.Want(abc("DEL @a @b @a none"), ":2")
}

func TestKeysOnSeveralShardsAreRefusedAndNothingIsDone(t *testing.T) {
	f := start(t)
	c := f.dial()
	for _, command := range []string{
		"RENAME @a @b", "MSETNX @a 1 @b 2", "SUNIONSTORE @a {@a}x @b", "BITOP AND @a @b", "ZUNIONSTORE @a 1 @b",
		"ZINTER 2 @a @b", "LMPOP 2 @a @b LEFT", "EVAL x 2 @a @b", "XREAD COUNT 1 STREAMS @a @b 0 0",
		"XREADGROUP COUNT 1 GROUP streams c STREAMS @a @b > >", "SORT @a STORE @b", "SORT @a STORE {@a}x STORE @b",
		"SORT @a STORE\x00 @b", "SORT @a BY w_*", "SORT_RO @a GET {@b}*", "SORT @a BY *{@a}",
		"GEORADIUS @a 0 0 1 m STORE {@a}x STORE @b", "GEORADIUSBYMEMBER @a m 1 m STOREDIST @b", "COPY @a @b DB 1",
	} {
		c.Want(abc(command), "-CROSSSHARD ...")
	}
	contains(t, c.Do("RENAME", keyA, keyC).String(), "'a' and 'c'", "hash tag", "pins", "cross_shard")
	equal(t, "requests to shards", f.metric("shard_requests_total"), 0)
}

func TestWordsThatLookLikeKeysAreNotRoutedBy(t *testing.T) {
	c := start(t).dial()
	c.Send(abc("RPUSH @b 2 1"), abc("MSET {@b}w1 x {@b}w2 y"), abc("SORT @b BY nosort GET # GET {@b}w* GET store"),
		abc("XGROUP CREATE @c streams 0 MKSTREAM"), abc("XREADGROUP COUNT 1 GROUP streams block STREAMS @c >"))
	c.Expect(":2", "+OK", "*6 $1 2 $1 y $-1 $1 1 $1 x $-1", "+OK", "*-1")
}

func TestScanVisitsEveryKeyFromAnyProxy(t *testing.T) {
	f := start(t)
	c, other := f.dial(), startOn(t, f.shards).dial()
	for i := range 600 {
		c.Do([]string{"SET", "SADD"}[i%2], "k"+strconv.Itoa(i), "v")
	}
	for options, want := range map[string]int{"": 600, "COUNT 1000": 600, "MATCH k1? COUNT 7": 10, "TYPE set": 300} {
		seen := map[string]bool{}
		for cursor, first := "0", true; first || cursor != "0"; first, c, other = false, other, c {
			reply := c.Do(append([]string{"SCAN", cursor}, strings.Fields(options)...)...)
			if n, ok := reply.At(0).Int(); !ok || n >= 1<<53 || reply.At(0).Kind() != '$' {
				t.Fatalf("bad cursor in %q", reply)
			}
			for key := range reply.At(1).All() {
				seen[key.String()] = true
			}
			cursor = reply.At(0).String()
		}
		equal(t, "keys with "+options, len(seen), want)
	}
	equal(t, "the keys after a cursor of another layout", string(c.Do("SCAN", "3").At(1)), string(c.Do("SCAN", "0").At(1)))
}

func TestKeyspaceCommandsCoverAllShardsOfOneDatabase(t *testing.T) {
	c := start(t).dial()
	c.Want("RANDOMKEY", "$-1")
	c.Send(abc("MSET @a 1 @b 2 @c 3"), "SELECT 1", abc("MSET @b 1 @c 1"), "DBSIZE", "KEYS *")
	c.Expect("+OK", "+OK", "+OK", ":2", abc("*2 $3 @b $3 @c"))
	seen := map[string]bool{}
	testenv.Eventually(t, "RANDOMKEY has given both keys", func() bool {
		seen[c.Do("RANDOMKEY").String()] = true
		return slices.Equal(slices.Sorted(maps.Keys(seen)), []string{keyC, keyB})
	})
	c.Send("FLUSHDB ASYNC", "DBSIZE", "SELECT 0", "DBSIZE", "SELECT 1", "FLUSHALL", "SELECT 0", "DBSIZE")
	c.Expect("+OK", ":0", "+OK", ":3", "+OK", "+OK", "+OK", ":0")
}

func TestDatabaseAndProtocolBelongToOneClient(t *testing.T) {
	f := startOn(t, startShards(t, 3, "--databases", "20"), "/workers: 1")
	a, b := f.dial(), f.dial()
	a.Send("SELECT 19", "HELLO 3 AUTH default x SETNAME me", "HSET k f v", "HGETALL k", "GET none", "SELECT 20")
	a.Expect("+OK", "%7 $6 server $5 redis $7 version ...", ":1", "%1 $1 f $1 v", "_", "-ERR DB index is out of range")
	b.Send("HGETALL k", "GET none")
	b.Expect("*0", "$-1")
	a.Send("RESET", "HGETALL k")
	a.Expect("+RESET", "*0")
}

func TestHelloAndTimeLookLikeRedis(t *testing.T) {
	f := start(t)
	c := f.dial()
	got, want := c.Do("HELLO"), f.direct(0).Do("HELLO")
	for name, value := range want.Pairs() {
		if name.String() == "id" {
			value = c.Do("CLIENT", "ID")
		}
		equal(t, name.String(), string(got.Get(name.String())), string(value))
	}
	before := time.Now().Unix()
	if seconds, _ := c.Do("TIME").At(0).Int(); seconds < before || seconds > time.Now().Unix() {
		t.Errorf("TIME gave %d at %d", seconds, before)
	}
	equal(t, "COMMAND DOCS", string(c.Do("COMMAND", "DOCS", "get")), string(f.direct(0).Do("COMMAND", "DOCS", "get")))
}

func infoField(c *testenv.Conn, name string) string {
	_, rest, _ := strings.Cut(c.Do("INFO", "all").String(), "\r\n"+name+":")
	value, _, _ := strings.Cut(rest, "\r\n")
	return value
}

func TestInfoAddsUpTheShards(t *testing.T) {
	f := startOn(t, startShards(t, 3, "--maxmemory", "100mb"))
	c, idle := f.dial(), f.dial()
	idle.Want("PING", "+PONG")
	f.direct(2).Want("CONFIG SET maxmemory-policy allkeys-lru", "+OK")
	c.Send(abc("MSET @a 1 @b 2 @c 3"), abc("EXPIRE @b 1000"), abc("MGET @a @b @c none"), "SELECT 2", "SET k v")
	c.Expect("+OK", ":1", "*4 ...", "+OK", "+OK")
	for name, want := range map[string]string{
		"redis_version": infoField(f.direct(0), "redis_version"), "redis_mode": "standalone", "role": "master", "loading": "0",
		"connected_clients": "2", "maxmemory": "314572800", "maxmemory_human": "300.00M", "maxmemory_policy": "allkeys-lru",
		"keyspace_hits": "3", "keyspace_misses": "1", "db2": "keys=1,expires=0,avg_ttl=0", "ringproxy_shards_missing": "0",
	} {
		equal(t, name, infoField(c, name), want)
	}
	contains(t, c.Do("INFO", "KEYSPACE", "commandstats").String(), "db0:keys=3,expires=1,", "cmdstat_mget:calls=1,")
	equal(t, "one section", c.Do("INFO", "cluster").String(), "# Cluster\r\ncluster_enabled:0\r\n")
	c.Do("HELLO", "3")
	c.Want("INFO cluster", "=34 txt:# Cluster cluster_enabled:0 ")

	f.shards[1].Kill()
	equal(t, "missing shards", infoField(c, "ringproxy_shards_missing"), "1")
	c.Want("CONFIG GET maxmemory", "%0")
}

func TestShardCredentialsAreUsedAndNeverShown(t *testing.T) {
	const secret = "s3cr3t"
	shards := startShards(t, 2, "--requirepass", secret, "--masterauth", secret, "--user", "app", "on", ">"+secret+"2", "~*", "&*", "+@all")
	f := startAt(t, []string{"redis://:" + secret + "@" + shards[0].Addr, "redis://app:" + secret + "2@" + shards[1].Addr})
	c := f.dial()
	c.Want("DBSIZE", ":0")
	c.Want("CONFIG GET requirepass masterauth dir", "*0")
	settings := c.Do("CONFIG", "GET", "*")
	for _, name := range strings.Fields("databases timeout replica-read-only slave-read-only save appendonly maxmemory maxmemory-policy notify-keyspace-events") {
		if settings.Get(name) == nil {
			t.Errorf("CONFIG GET lacks %s", name)
		}
	}

	wrong := startAt(t, []string{"redis://:" + secret + "x@" + shards[0].Addr})
	refusal := wrong.dial().Do("GET", "k").String()
	contains(t, refusal, "SHARDDOWN", "WRONGPASS")
	contains(t, startAt(t, []string{shards[0].Addr}).dial().Do("GET", "k").String(), "SHARDDOWN", "NOAUTH")

	_, metrics := f.get("/metrics")
	if all := fmt.Sprint(string(settings), c.Do("INFO", "all").String(), metrics, refusal, &f.logs, &wrong.logs); strings.Contains(all, secret) {
		t.Errorf("the password shows in %s", all)
	}
}

func TestHarmfulCommandsAreRefusedAndTheClientStays(t *testing.T) {
	f := start(t)
	c := f.dial()
	for _, command := range []string{
		"SHUTDOWN", "DEBUG SLEEP 1", "SYNC", "PSYNC ? -1", "REPLICAOF NO ONE", "CONFIG SET maxmemory 1", "SAVE",
		"CLIENT PAUSE 1000", "SCRIPT DEBUG YES", "ACL SETUSER x", "MODULE LOAD x", "MIGRATE 127.0.0.1 1 k 0 1", "SWAPDB 0 1",
	} {
		contains(t, c.Do(strings.Fields(command)...).String(), "is not available through ringproxy: ")
	}
	contains(t, c.Do("REPLCONF", "rdb-only", "1").String(), "ask each shard itself, as with redis-cli -h SHARD --rdb")
	c.Want("PING", "+PONG")
	equal(t, "requests to shards", f.metric("shard_requests_total"), 0)
}

func TestClientListAndKillReachEveryWorker(t *testing.T) {
	f := start(t)
	a, b, c := f.dial(), f.dial(), f.dial()
	b.Send("CLIENT SETNAME worker", "CLIENT SETINFO LIB-NAME lib", "SELECT 3")
	b.Expect("+OK", "+OK", "+OK")
	id := c.Do("CLIENT", "ID").String()

	list := a.Do("CLIENT", "LIST").String()
	equal(t, "lines", strings.Count(list, "\n"), 3)
	contains(t, list, " addr="+b.LocalAddr().String()+" laddr="+f.addr, " name=worker ", " db=3 ", " cmd=select ", " lib-name=lib ")
	equal(t, "lines for one id", strings.Count(a.Do("CLIENT", "LIST", "ID", id).String(), "\n"), 1)

	a.Want("CLIENT KILL "+b.LocalAddr().String(), "+OK")
	b.ExpectClosed()
	a.Want("CLIENT KILL TYPE normal", ":1")
	c.ExpectClosed()
	a.Send("CLIENT KILL LADDR "+f.addr+" SKIPME no", "PING")
	a.Expect(":1")
	a.ExpectClosed()
}
