//go:build unix

package e2e

import (
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/abilities"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

func needRedis(t *testing.T, server *testenv.Server, major, minor int) {
	if version, _ := abilities.ParseVersion(infoField(dialAdmin(t, server), "redis_version")); !version.AtLeast(major, minor) {
		t.Skipf("it needs Redis %d.%d; make test-newer runs it", major, minor)
	}
}

func TestWorkersCanDrainAFullShard(t *testing.T) {
	f := start(t)
	c := f.dial()
	dialogue(t, c, "RPUSH @b 1 2 → :2")
	for shard := range f.shards {
		f.direct(shard).Want("CONFIG SET maxmemory 1", "+OK")
	}
	dialogue(t, c, "BRPOP @a @b 1 → *2 $3 @b $1 2\nBLMPOP 1 2 @a @b LEFT → *2 $3 @b *1 $1 1\nBRPOP @a @b 0.01 → *-1")
}

// As in TestAnElementPoppedForAClientThatLeftIsPutBack. The shard fills up between the push and the pop.
func TestAnElementIsPutBackOnAFullShard(t *testing.T) {
	f := start(t, "timeout: 1h", "/workers: 1", "allow: [config set]", "pins: [{db: 0, shard: b}]")
	c, producer := f.dial(), f.dial()
	dialogue(t, producer, "GET k → $-1")
	c.Send("BLMPOP 0 1 k LEFT COUNT 2")
	f.awaitBlocked(1)
	resume := f.pause(1)
	for _, act := range []func(){
		func() { producer.Send("RPUSH k x y z", "CONFIG SET maxmemory 1") },
		func() { testenv.Check(t, c.Close()) },
	} {
		sent := f.metric("shard_sent_bytes_total")
		act()
		testenv.Eventually(t, "more has gone to the shard", func() bool { return f.metric("shard_sent_bytes_total") > sent })
	}
	resume()
	f.awaitMetric(1, "client_connections")
	dialogue(t, producer, "→ :3\n→ +OK\nLRANGE k 0 -1 → *3 $1 x $1 y $1 z")
	contains(t, f.direct(1).Do("INFO", "errorstats").String(), "errorstat_OOM")
}

func TestAnEndlessScriptCanBeKilledInAFleet(t *testing.T) {
	t.Parallel()
	_, etcd := startEtcd(t)
	shards := startShards(t, 2, "--busy-reply-threshold", "1")
	n := startFleet(t, 1, addrsOf(shards), etcd, "timeout: 1m")[0]
	runner := n.dial()
	runner.Raw("EVAL 'while true do end' 1 " + keyB + "\n")
	awaitReply(t, testenv.Dial(t, shards[1].Addr), "PING", "-BUSY")
	n.dial().Want("SCRIPT KILL", "+OK")
	runner.Expect("-ERR Script killed ...")
}

func TestWaitNeverCountsAReplicaThatLacksTheWrite(t *testing.T) {
	t.Parallel()
	sideBySide(t, map[string][]string{
		"plain":              unrestricted,
		"without @dangerous": denying("@dangerous"),
		"with no version":    append(denying("@dangerous"), "--rename-command", "HELLO", ""),
		"without channels":   append(denying("@dangerous"), "resetchannels"),
	}, func(t *testing.T, args []string) {
		f := startFronted(t, args)
		c := f.dial()
		dialogue(t, c, "SET k 1 → +OK\nWAIT 1 0 → :1")
		resume := freeze(t, f.replica)
		dialogue(t, c, "SET k 2 → +OK\nWAIT 1 200 → :0")
		resume()
		c.Want("WAIT 1 0", ":1")
	})
}

func TestWaitSaysSoIfItCannotTell(t *testing.T) {
	f := startFronted(t, append(denying("shutdown"), "resetchannels", "resetkeys", "~app:*"))
	needRedis(t, f.master, 7, 2)
	dialogue(t, f.dial(), "SET app:k 1 → +OK\nWAIT 1 0 → -ERR ringproxy cannot tell whether shard 'a' has passed the writes on ...")
}

func TestOneShardsLimitsAreNotThePools(t *testing.T) {
	lacking := testenv.StartRedis(t, append(denying("@dangerous", "echo", "select", "multi"), "--rename-command", "HELLO", "")...)
	c := startOn(t, append(startShards(t, 1), lacking), "pins: [{db: 1, shard: a}]").dial()
	dialogue(t, c, `
		HELLO 3 → -ERR unknown command 'HELLO'...
		MSET @a 1 @b 2 → +OK
		EVAL return(1) 1 @b → :1
		SELECT 2 → -NOPERM ...
		SELECT 1 → +OK
		MULTI → +OK
		SET @b 3 → +QUEUED
		EXEC → *1 +OK`)
}

func TestABlockedClientWaitsOnThroughAChangeOfShardsWithoutClientUnblock(t *testing.T) {
	t.Parallel()
	shards := startShards(t, 3, denying("@dangerous")...)
	f := startOn(t, shards[:2])
	stays, moves, reads := f.dial(), f.dial(), f.dial()
	stays.Send(abc("BLPOP @a 0"))
	moves.Send(abc("BRPOP @c 0"))
	reads.Send(abc("XREAD BLOCK 0 STREAMS {@c}s $"))
	f.awaitBlocked(3)
	f.reload(addrsOf(shards))
	admin := dialAdmin(t, shards[2])
	testenv.Eventually(t, "two wait at the new shard", func() bool { return infoField(admin, "blocked_clients") == "2" })
	dialogue(t, f.dial(), "RPUSH @a x → :1\nRPUSH @c y → :1\nXADD {@c}s 1-0 f v → $3 1-0")
	stays.Expect(abc("*2 $5 @a $1 x"))
	moves.Expect(abc("*2 $3 @c $1 y"))
	reads.Expect(abc("*1 *2 $6 {@c}s *1 *2 $3 1-0 ..."))
}

func TestAMoveThatWaitsInTurnsIsToldOfItsDestinationsType(t *testing.T) {
	t.Parallel()
	shard := testenv.StartRedis(t, denying("@dangerous")...)
	f, admin := startOn(t, []*testenv.Server{shard}), dialAdmin(t, shard)
	c := f.dial()
	dialogue(t, c, "SET to text → +OK\nBLMOVE from to LEFT LEFT 0")
	testenv.Eventually(t, "a later turn has begun", func() bool {
		stats := infoField(admin, "cmdstat_blmove")
		return stats != "" && !strings.HasPrefix(stats, "calls=1,") && !strings.HasPrefix(stats, "calls=0,")
	})
	admin.Want("RPUSH from x", ":1")
	c.Expect("-WRONGTYPE ...")
}

func TestNoElementIsLostThroughReloadsWithoutClientUnblock(t *testing.T) {
	t.Parallel()
	shards := startShards(t, 3, denying("@dangerous")...)
	f := startOn(t, shards[:2])
	producer := f.dial()
	during(t, 3, func(t *testing.T, id int) func(int) {
		consumer, producer, key := testenv.Dial(t, f.addr), testenv.Dial(t, f.addr), fmt.Sprint("{", keyA, "}", id)
		return func(i int) {
			consumer.Send("BLPOP " + key + " 0")
			producer.Want(fmt.Sprint("RPUSH ", key, " ", i), ":1")
			equal(t, "the element", consumer.Reply().At(1).String(), fmt.Sprint(i))
		}
	}, func() {
		for i := range 10 {
			f.reload(addrsOf(shards[:3-i%2]))
			producer.Want("BLPOP none 0.01", "*-1")
		}
	})
}

// The module declares only its first key, as Redis's own does.
func TestAModulesCommandNeverGivesAPartialAnswer(t *testing.T) {
	described := string(testenv.Dial(t, testenv.StartRedis(t).Addr).Do("COMMAND", "INFO", "zdiffstore", "getrange", "zlexcount", "zincrby", "sismember"))
	described = strings.NewReplacer("$10\r\nzdiffstore", "$7\r\nts.mget", "$8\r\ngetrange", "$9\r\njson.mget", "$9\r\nzlexcount", "$9\r\njson.mset",
		"$7\r\nzincrby", "$9\r\ncms.merge", "$9\r\nsismember", "$9\r\nft.search").Replace(described)
	for name, list := range map[string]string{"listed": described, "not listed": "-NOPERM no\r\n"} {
		t.Run(name, func(t *testing.T) {
			var addrs []string
			for _, shard := range "abc" {
				addrs = append(addrs, scriptedShard(t, func(command string) string {
					words := strings.Fields(command)
					switch {
					case command == "COMMAND COUNT":
						return ":5\r\n"
					case command == "COMMAND":
						return list
					case words[0] == "JSON.MGET":
						reply := fmt.Sprintf("*%d\r\n", len(words)-2)
						for _, key := range words[1 : len(words)-1] {
							reply += fmt.Sprintf("+%s%s=%c\r\n", key, words[len(words)-1], shard)
						}
						return reply
					case strings.Contains(words[0], "."):
						return "+OK\r\n"
					}
					return ""
				}))
			}
			dialogue(t, startAt(t, addrs).dial(), `
				JSON.MGET @c @a @b {@a}2 $ → *4 +@c$=c +@a$=a +@b$=b +{@a}2$=a
				JSON.MSET @a $ 1 {@a}2 $ 2 → +OK
				JSON.MSET @a $ 1 @b $ 2 → -CROSSSHARD ...
				CMS.MERGE @a 1 {@a}2 → +OK
				CMS.MERGE @a 2 {@a}2 @b → -CROSSSHARD ...
				TS.MGET FILTER a=1 b=2 → -ERR 'ts.mget' is not available through ringproxy...
				FT.SEARCH index query → -ERR ...`)
		})
	}
}

func TestInfoGivesNoShortSumInPlaceOfAShardsRefusal(t *testing.T) {
	t.Parallel()
	c := startOn(t, append(startShards(t, 2), testenv.StartRedis(t, denying("@dangerous")...))).dial()
	dialogue(t, c, `
		INFO keyspace → -NOPERM ...
		INFO memory persistence → -NOPERM ...
		INFO server → $...`)
	contains(t, c.Do("INFO").String(), "redis_version:", "ringproxy_shards_missing:1")
}

func TestATwemproxyCanBeAShard(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "nutcracker")
	leaf, stats, servers := testenv.FreeAddr(t), testenv.FreeAddr(t), addrsOf(startShards(t, 2))
	file := writeFile(t, "leaf:\n  listen: "+leaf+"\n  redis: true\n  servers:\n   - "+strings.Join(servers, ":1\n   - ")+":1\n")
	startBinary(t, exec.CommandContext(t.Context(), "nutcracker", "-c", file, "-a", "127.0.0.1", "-s", portOf(stats)), leaf)
	c := startAt(t, []string{testenv.StartRedis(t).Addr, leaf}).dial()
	awaitReply(t, c, "SET "+keyB+" 1", "+OK")
	dialogue(t, c, `
		MSET @a 2 {@b}2 3 → +OK
		MGET @b @a {@b}2 → *3 $1 1 $1 2 $1 3
		EVAL return(redis.call('get',KEYS[1])) 1 @b → $1 1
		HELLO 3 → -ERR unknown command ...
		INFO → $...
		INFO keyspace → -ERR unknown command...
		CONFIG GET databases → *2 ...
		GET @b → $1 1`)
}

func TestNewerCommandsAreAnsweredAsOneRedisAnswersThem(t *testing.T) {
	args := []string{"--appendonly", "yes", "--appendfsync", "always"}
	reference := startSaving(t, args...)
	needRedis(t, reference, 7, 2)
	f := startOn(t, []*testenv.Server{startSaving(t, args...), startSaving(t, args...)}, emulate)
	commands := stepsOf(`MSET @a 1 @b 2; WAITAOF 1 0 0; WAITAOF 0 1 10; WAITAOF x 0 0; WAITAOF 1 0 -1; MULTI; WAITAOF 0 0 0; EXEC
		CLIENT NO-TOUCH maybe; CLIENT NO-TOUCH ON; GET @a; CLIENT NO-TOUCH OFF; DBSIZE`)
	proxied, direct := f.dial(), testenv.Dial(t, reference.Addr)
	for _, command := range commands {
		equal(t, command, testenv.Flat(proxied.Do(strings.Fields(command)...)), testenv.Flat(direct.Do(strings.Fields(command)...)))
	}

	// A small number would be a shared object, whose frequency is not the key's.
	dialogue(t, f.direct(1), "CONFIG SET maxmemory-policy allkeys-lfu lfu-log-factor 0 lfu-decay-time 0 → +OK\nDEL @b → :1\nSET @b v → +OK")
	dialogue(t, proxied, "OBJECT FREQ @b → :5\nCLIENT NO-TOUCH ON → +OK\nGET @b → $1 v\nOBJECT FREQ @b → :5")
	dialogue(t, f.dial(), "GET @b → $1 v\nOBJECT FREQ @b → :6")
	contains(t, proxied.Do("CLIENT", "INFO").String(), " flags=T ")
}

func TestClientKillTakesAnAge(t *testing.T) {
	t.Parallel()
	f := start(t)
	old, c := f.dial(), f.dial()
	old.Want("PING", "+PONG")
	dialogue(t, c, "CLIENT KILL MAXAGE 0 → -ERR maxage should be greater than 0\nCLIENT KILL MAXAGE 1000 → :0")
	awaitReply(t, c, "CLIENT KILL MAXAGE 1", ":1")
	old.ExpectClosed()
}

func TestATrackingClientHearsNothingOfTheProxysOwnKeys(t *testing.T) {
	f := start(t, emulate)
	tracker, c := f.dial(), f.dial()
	dialogue(t, c, "SADD @a m → :1\nSADD @b m → :1")
	dialogue(t, tracker, "HELLO 3 → %7 ...\nCLIENT TRACKING ON BCAST → +OK")
	dialogue(t, c, "SINTER @a @b → *1 $1 m\nRENAME @a @b → +OK\nWAIT 0 0 → :0\nMSET {@a}end 1 {@b}end 1 → +OK")
	var heard []string
	for len(heard) < 4 {
		for key := range tracker.Reply().At(1).All() {
			heard = append(heard, key.String())
		}
	}
	slices.Sort(heard)
	equal(t, "the keys", strings.Join(heard, " "), abc("@b @a {@b}end {@a}end"))
}
