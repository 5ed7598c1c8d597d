//go:build unix

package e2e

import (
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

func TestAnEmulatedTransactionIsAtomicOnEachShard(t *testing.T) {
	f := start(t, emulate)
	c := f.dial()
	dialogue(t, c, `
		MULTI → +OK
		MSET @a 1 @b 2 @c 3 → +QUEUED
		EXPIRE @b 100 → +QUEUED
		PING → +QUEUED
		INCR @a → +QUEUED
		MGET @c @a → +QUEUED
		DBSIZE → +QUEUED
		EXEC → *6 +OK :1 +PONG :2 *2 $1 3 $1 2 :3
		MULTI → +OK
		DEL @a → +QUEUED
		RENAME @b @c → -CROSSSHARD ...
		EXEC → -CROSSSHARD ...`)
	f.direct(1).Want("CONFIG SET maxmemory 1", "+OK")
	const both = "MULTI → +OK\nINCR @a → +QUEUED\nINCR @b → +QUEUED\nEXEC → "
	dialogue(t, c, both+"-SHARDLOST only some shards applied the command; shard 'b' did not (EXECABORT ...\nGET @a → $1 3")
	f.shards[1].Kill()
	awaitReply(t, c, "GET "+keyB, "-SHARDDOWN")
	dialogue(t, c, both+"-SHARDDOWN ...\nGET @a → $1 3")
}

func TestAtomicCommandsStayRefusedUnderEmulation(t *testing.T) {
	c := start(t, emulate).dial()
	for _, command := range []string{
		"EVAL return(1) 2 @a @b", "FCALL f 2 @a @b",
		"XREADGROUP GROUP g c STREAMS @a @b > >", "SORT @a BY {@a}* STORE @b", "SUNION @a" + strings.Repeat(" @b", 4096),
	} {
		c.Want(abc(command), "-CROSSSHARD ...")
	}
}

func TestRenameAndCopyKeepTheTTLAndLeaveNoTemporaryKey(t *testing.T) {
	dialogue(t, start(t, emulate, "pins: [{db: 1, shard: c}]").dial(), `
		HSET @a f v → :1
		EXPIRE @a 99999 → :1
		RENAME @a @b → +OK
		COPY @b @c → :1
		COPY @b @c → :0
		RENAMENX @b @c → :0
		RENAMENX @b @a → :1
		COPY @a @a DB 1 → :1
		RENAME @b @a → -ERR no such key
		KEYS * → *2 $5 @a $3 @c
		TTL @c → :999...
		SELECT 1 → +OK
		HGET @a f → $1 v
		TTL @a → :999...`)
}

// Spring Session takes a "del" event for the end of a session.
func TestAnEmulatedRenameSendsTheEventsOfARealOne(t *testing.T) {
	f := startOn(t, startShards(t, 3, "--notify-keyspace-events", "Eg"), emulate)
	sub, c := f.dial(), f.dial()
	sub.Want("PSUBSCRIBE __keyevent*", "*3 ...")
	dialogue(t, c, "MSET @a 1 @b 2 → +OK\nRENAME @a @b → +OK")
	sub.Send("PUNSUBSCRIBE")
	events := map[string]string{}
	for reply := sub.Reply(); reply.At(0).String() == "pmessage"; reply = sub.Reply() {
		events[reply.At(2).String()] += reply.At(3).String()
	}
	if len(events) != 2 || events["__keyevent@0__:rename_from"] != keyA || events["__keyevent@0__:rename_to"] != keyB {
		t.Errorf("got %v", events)
	}
}

func TestAFailedEmulationNeverLosesTheSource(t *testing.T) {
	f := start(t, emulate, "timeout: 1h")
	c, target := f.dial(), f.direct(1)
	dialogue(t, c, "SADD @a m → :1\nSADD @b old → :1")
	const intact = "\nSMEMBERS @a → *1 $1 m\nSMEMBERS @b → *1 $3 old\nDBSIZE → :2"
	target.Want("ACL SETUSER default -restore", "+OK")
	dialogue(t, c, "RENAME @a @b → -ERR ...\nSUNIONSTORE @b @a → -ERR ..."+intact)
	dialogue(t, target, "ACL SETUSER default +restore → +OK\nCONFIG SET maxmemory 1 → +OK")
	dialogue(t, c, "SUNIONSTORE @b @a → -OOM ..."+intact)
	target.Want("CONFIG SET maxmemory 0", "+OK")

	resume, sent := f.pause(1), f.metric("shard_sent_bytes_total", `shard="b"`)
	c.Send(abc("RENAME @a @b"))
	testenv.Eventually(t, "the copy is on its way", func() bool { return f.metric("shard_sent_bytes_total", `shard="b"`) > sent })
	dialogue(t, f.direct(0), "SADD @a new → :1")
	resume()
	dialogue(t, c, "→ -SHARDLOST the key was copied to its new name, but it changed ...\nSCARD @a → :2")
}

func TestEmulationHasASizeLimit(t *testing.T) {
	f := startOn(t, startShards(t, 3, "--rdbcompression", "no"), emulate)
	dialogue(t, f.dial(), `
		SETRANGE @a 33554432 x → :33554433
		RENAME @a @b → -CROSSSHARD the keys on other shards are larger than the 32 MiB ...
		EXISTS @a @b → :1`)
}
