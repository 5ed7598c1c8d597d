package e2e

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/ringproxy/ringproxy/internal/localshard"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/testenv"
	"github.com/ringproxy/ringproxy/ring"
)

// oddKeys have every length up to 40, any bytes, and braces in every arrangement.
func oddKeys() (keys []string) {
	random := rand.New(rand.NewPCG(1, 1))
	for i := range 400 {
		key := make([]byte, i%41)
		for j := range key {
			key[j] = []byte{byte(random.IntN(256)), byte(random.IntN(256)), byte('a' + random.IntN(26)), "{}"[random.IntN(2)]}[random.IntN(4)]
		}
		keys = append(keys, string(key))
	}
	return keys
}

// The pools share their servers, and each writes its own name. Those with a unix socket
// stay in database 0, since twemproxy selects no other there.
func TestKeysWrittenThroughTwemproxyAreAllReadBack(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "nutcracker")
	socket := filepath.Join(t.TempDir(), "s")
	testenv.StartRedis(t, "--databases", "100", "--unixsocket", socket)
	addrs := addrsOf(startShards(t, 25, "--databases", "100"))
	list := func(addrs []string, line func(i int, addr string) string) (text string) {
		for i, addr := range addrs {
			text += "   - " + line(i, addr) + "\n"
		}
		return text
	}
	lists := []string{
		list(addrs, func(_ int, addr string) string { return addr + ":1" }), // 25 is where ketama's rounding shows
		list(addrs[:11], func(i int, addr string) string { return fmt.Sprintf("%s:1 s%d", addr, 11-i) }),
		list(append(addrs[:3:3], socket), func(i int, addr string) string { return fmt.Sprint(addr, ":", i*i+1) }),
		list([]string{addrs[0], addrs[1], addrs[0], addrs[1]}, func(i int, addr string) string { return fmt.Sprint(addr, ":", 1000*(i+1), " part", i) }),
	}
	var theirs, ours string
	listens := map[string][2]string{}
	for _, hash := range ring.TwemproxyHashes() {
		for _, distribution := range []string{"ketama", "modula"} {
			for i, servers := range lists {
				name, pair := fmt.Sprint(hash, "-", distribution, "-", i), [2]string{testenv.FreeAddr(t), testenv.FreeAddr(t)}
				listens[name] = pair
				pool := fmt.Sprintf("%s:\n  listen: %%s\n  redis: true\n  redis_db: %d\n  hash: %s\n  distribution: %s\n%s  servers:\n%s",
					name, []int{len(listens), len(listens), 0, len(listens)}[i], hash, distribution, []string{"", `  hash_tag: "{}"` + "\n", "", ""}[i], servers)
				theirs, ours = theirs+fmt.Sprintf(pool, pair[0]), ours+fmt.Sprintf(pool, pair[1])
			}
		}
	}
	stats := testenv.FreeAddr(t)
	startBinary(t, exec.CommandContext(t.Context(), "nutcracker", "-c", writeFile(t, theirs), "-a", "127.0.0.1", "-s", portOf(stats)), stats)
	status, converted, _ := runBinary(t, "", "convert", writeFile(t, ours))
	equal(t, "convert's status", status, 0)
	startBinary(t, ringproxy(t, "--admin", "off", "-c", writeFile(t, converted)), listens["md5-ketama-0"][1])

	for name, pair := range listens {
		var sets, gets []byte
		for _, key := range oddKeys() {
			sets, gets = resp.AppendCommand(sets, "SET", key, name), resp.AppendCommand(gets, "GET", key)
		}
		testenv.Eventually(t, "both listen", func() bool { return localshard.Listening(pair[0])(nil) && localshard.Listening(pair[1])(nil) })
		for i, wire := range [][]byte{sets, gets} {
			c := testenv.Dial(t, pair[i])
			c.Raw(string(wire))
			for _, key := range oddKeys() {
				if got := c.Reply(); got.String() != []string{"OK", name}[i] {
					t.Errorf("%s: key %q gave %q", name, key, got)
					break
				}
			}
		}
	}
}

// aliased lists each server under two names, which are given to the servers in turn.
func aliased(addrs ...string) (list string) {
	for i := range 4 {
		list += fmt.Sprintf("{name: part%d, addr: '%s'},", i, addrs[i%len(addrs)])
	}
	return "[" + list + "]"
}

func TestAServerWithSeveralNamesCountsOnceAndCanGiveOneUp(t *testing.T) {
	t.Parallel()
	addrs, keys := addrsOf(startShards(t, 3)), numberedKeys("k", 200)
	const pool = "admin: {listen: '127.0.0.1:0'}\npools:\n  p:\n    listen: 127.0.0.1:0\n    ring: {distribution: ketama}\n    shards: "
	f := startFrom(t, pool+aliased(addrs[:2]...))
	c, sub := f.dial(), f.dial()
	setEach(c, keys, "v")
	dialogue(t, sub, "SUBSCRIBE news → *3 ...")
	dialogue(t, c, "DBSIZE → :200\nKEYS * → *200 ...\nPUBLISH news 1 → :1\nPUBLISH news 2 → :1")
	sub.Expect("*3 $7 message $4 news $1 1", "*3 $7 message $4 news $1 2")
	equal(t, "keys scanned", strings.Count(tool(t, "", "redis-cli", "-p", portOf(f.addr), "--scan"), "\n"), 200)

	testenv.Check(t, f.reloadFrom(pool+aliased(addrs[0], addrs[1], addrs[2], addrs[1])+"\n    migrate_from: {shards: "+aliased(addrs[:2]...)+"}"))
	f.awaitMigration()
	wantEach(t, c, keys, "v")
	if moved, _ := testenv.Dial(t, addrs[2]).Do("DBSIZE").Int(); moved == 0 {
		t.Error("no key has moved")
	}
}

func TestCheckWarnsOfARingThatLeavesShardsEmpty(t *testing.T) {
	t.Parallel()
	file := writeFile(t, configText([]string{"h:1", "h:2", "h:3", "h:4"}, "ring: {distribution: ketama, hash: crc32}"))
	status, report, warnings := runBinary(t, "", "check", "-c", file)
	equal(t, "the status", status, 0)
	equal(t, "empty shards", strings.Count(report, "    0.0%"), 3)
	contains(t, warnings, "warning: pool p: the ring gives no keys to ", "crc32 has only 15 bits")
	_, owner, _ := strings.Cut(report, "100.0%  ")
	_, located, _ := runBinary(t, strings.Join(numberedKeys("k", 500), "\n"), "locate", "-c", file)
	equal(t, "keys on the one shard", strings.Count(located, "\t"+owner[:1]+"\n"), 500)
}

func TestDebiansExampleFileConverts(t *testing.T) {
	t.Parallel()
	const example = "/usr/share/doc/nutcracker/examples/nutcracker.yml"
	if _, err := os.Stat(example); err != nil {
		t.Skip("Debian's example file is not here")
	}
	status, converted, notes := runBinary(t, "", "convert", example)
	equal(t, "convert's status", status, 0)
	contains(t, notes, "gamma: backlog: ", "delta: auto_eject_hosts: ")
	_, report, _ := runBinary(t, "", "check", "-c", writeFile(t, converted))
	contains(t, report, "pool omega listens on /tmp/gamma", "100.0%  127.0.0.1:11214")
}

func TestKeysWrittenThroughAGoRedisRingAreAllReadBack(t *testing.T) {
	t.Parallel()
	shards, names := startShards(t, 5), map[string]string{}
	for i, shard := range shards {
		names[string(rune('a'+i))] = shard.Addr
	}
	theirs := redis.NewRing(&redis.RingOptions{Addrs: names})
	defer func() { testenv.Check(t, theirs.Close()) }()
	c := startOn(t, shards, "ring: {distribution: rendezvous}").dial()
	for _, key := range oddKeys() {
		if key != "" { // which go-redis sends to a shard at random
			testenv.Check(t, theirs.Set(context.Background(), key, key, 0).Err())
			equal(t, "the value", c.Do("GET", key).String(), key)
		}
	}
}
