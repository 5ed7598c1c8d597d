package e2e

import (
	"strconv"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

func TestAPlainTransactionNeedsNoLease(t *testing.T) {
	f := start(t, "/workers: 1")
	sub := f.dial()
	sub.Want("SUBSCRIBE "+keyA, "*3 ...")
	dialogue(t, f.dial(), `
		MULTI → +OK
		PING → +QUEUED
		SET @b 1 → +QUEUED
		LPOP @b → +QUEUED
		PUBLISH @a hi → +QUEUED
		MGET @b {@b}x → +QUEUED
		BLPOP {@b}list 0 → +QUEUED
		CLIENT SETNAME me → +QUEUED
		EXEC → *7 +PONG +OK -WRONGTYPE Operation against a key holding the wrong kind of value :1 *2 $1 1 $-1 *-1 +OK
		CLIENT GETNAME → $2 me`)
	sub.Expect(abc("*3 $7 message $5 @a $2 hi"))
	equal(t, "leases", f.metric("shard_leases"), 3) // the subscriber's
	equal(t, "requests to a", f.metric("shard_requests_total", `shard="a"`), 1)
}

func TestARefusedTransactionDoesNothing(t *testing.T) {
	f := start(t)
	c := f.dial()
	for _, spoiler := range []string{"SET @b 1", "MSET {@a}x 1 @b 1", "RENAME @a @b", "DBSIZE", "BLPOP @a @b 0", "FLUSHALL", "SORT @a BY w_*"} {
		dialogue(t, c, "MULTI → +OK\nSET @a 1 → +QUEUED\n"+spoiler+" → -CROSSSHARD ...\nCLIENT SETNAME no → +QUEUED\nGET @c → +QUEUED\nEXEC → -CROSSSHARD ...")
	}
	for _, spoiler := range []string{"NOPE", "GET", "MONITOR", "SUBSCRIBE c", "HELLO 3"} {
		dialogue(t, c, "MULTI → +OK\nSET @a 1 → +QUEUED\n"+spoiler+" → -ERR ...\nEXEC → -EXECABORT Transaction discarded because of previous errors.")
	}
	f.direct(0).Want("CONFIG SET maxmemory 1", "+OK")
	dialogue(t, c, `
		MULTI → +OK
		SET @a 1 → +QUEUED
		EXEC → -EXECABORT Transaction discarded because of: OOM ...
		DBSIZE → :0
		CLIENT GETNAME → $-1`)
}

func TestSelectInATransactionLeavesTheSharedLinkAlone(t *testing.T) {
	f := start(t, "/workers: 1")
	dialogue(t, f.dial(), `
		MULTI → +OK
		SET @a zero → +QUEUED
		SELECT 99 → +QUEUED
		SELECT 2 → +QUEUED
		SET @a two → +QUEUED
		EXEC → *4 +OK -ERR DB index is out of range +OK +OK
		GET @a → $3 two`)
	f.dial().Want("GET "+keyA, "$4 zero")
}

func TestAShardThatRefusesMultiOrExecSpoilsNoOtherReply(t *testing.T) {
	for command, want := range map[string]string{"MULTI": "-EXECABORT ...", "EXEC": "-ERR unknown command 'EXEC'..."} {
		c := startOn(t, append(startShards(t, 1), testenv.StartRedis(t, "--rename-command", command, ""))).dial()
		dialogue(t, c, "MULTI → +OK\nPING → +QUEUED\nINCR @b → +QUEUED\nEXEC → "+want+"\nGET @b → $-1")
		dialogue(t, c, "MULTI → +OK\nINCR @a → +QUEUED\nEXEC → *1 :1")
	}
}

func TestWatchSeesOtherClientsWrites(t *testing.T) {
	f := start(t)
	c, other := f.dial(), f.dial()
	const attempt = "MULTI → +OK\nINCR @b → +QUEUED\nEXEC → "
	dialogue(t, c, "SET @b 1 → +OK\nWATCH @b → +OK\nSELECT 1 → +OK\nHELLO 3 → %7 ...\nSET @b 7 → +OK\nGET @a → _")
	other.Want("SET "+keyB+" 1", "+OK")
	dialogue(t, c, attempt+"_\n"+attempt+"*1 :8\nWATCH @b → +OK\n"+attempt+"*1 :9\nRESET → +RESET\nWATCH @b → +OK")
	other.Want("SET "+keyB+" 1", "+OK")
	dialogue(t, c, "UNWATCH → +OK\n"+attempt+"*1 :2")
	f.awaitMetric(0, "shard_leases")
}

func TestATransactionNeverRunsUnwatched(t *testing.T) {
	f := start(t, emulate)
	c := f.dial()
	const fails = "\nMULTI → +OK\nINCR @b → +QUEUED\nEXEC → *-1"
	dialogue(t, c, "WATCH @a @b → -CROSSSHARD ..."+fails)
	dialogue(t, c, "WATCH @b → +OK\nWATCH @a → -CROSSSHARD ..."+fails)
	dialogue(t, c, "WATCH @a → +OK\nMULTI → +OK\nINCR @b → -CROSSSHARD ...\nEXEC → -CROSSSHARD ...\nWATCH @b → +OK")
	f.direct(1).Want("CLIENT KILL TYPE normal", ":...")
	f.awaitMetric(0, "shard_leases")
	dialogue(t, c, "GET @b → $-1"+fails+"\nGET @b → $-1")
}

func TestOptimisticIncrementsLoseNothing(t *testing.T) {
	f := start(t)
	inParallel(t, 8, func(t *testing.T, _ int) {
		c := testenv.Dial(t, f.addr)
		for done := 0; done < 25; {
			c.Want("WATCH n", "+OK")
			n, _ := c.Do("GET", "n").Int()
			c.Send("MULTI", "SET n "+strconv.FormatInt(n+1, 10), "EXEC")
			if c.Expect("+OK", "+QUEUED"); !c.Reply().IsNull() {
				done++
			}
		}
	})
	f.dial().Want("GET n", "$3 200")
}

func TestTakingOrReturningALeaseKeepsTheOrder(t *testing.T) {
	c := start(t).dial()
	var text strings.Builder
	big := strings.Repeat("v", 50_000)
	for range 100 {
		text.WriteString("SET k " + big + " → +OK\nWATCH k → +OK\nDEL k → :1\nSET k " + big + " → +OK\nUNWATCH → +OK\nDEL k → :1\n" +
			"RPUSH k x → :1\nBLPOP k 0 → *2 $1 k $1 x\nEXISTS k → :0\n")
	}
	dialogue(t, c, text.String())
}

func TestLeasesAreBounded(t *testing.T) {
	f := start(t, "limits: {leases_per_shard: 2}")
	a, b, c := f.dial(), f.dial(), f.dial()
	dialogue(t, a, "WATCH @a → +OK")
	dialogue(t, b, "WATCH @a → +OK")
	dialogue(t, c, "BLPOP @a 1 → -SHARDDOWN shard 'a' is unavailable (all 2 private links are in use...\nGET @a → $-1\nWATCH @b → +OK")
	dialogue(t, c, "SUBSCRIBE news → -SHARDDOWN shard 'a' ...\nPING → +PONG")
	dialogue(t, a, "UNWATCH → +OK")
	f.awaitMetric(1, "shard_leases", `shard="a"`)
	dialogue(t, c, "BLPOP @a 0.01 → *-1")
}

func TestCommandsOverSeveralShardsLeaveAWatchAlone(t *testing.T) {
	f := start(t, emulate)
	c, other := f.dial(), f.dial()
	const commands = "BLPOP @a @b 0.001 → *-1\nLMPOP 2 @a @b LEFT → *-1\nXREAD BLOCK 1 STREAMS @a @b 0 0 → *-1\nXREAD STREAMS @a @b 0 0 → *-1\n"
	dialogue(t, c, "WATCH {@a}w → +OK\n"+commands)
	dialogue(t, other, "SET {@a}w 1 → +OK")
	dialogue(t, c, commands+"MULTI → +OK\nEXEC → *-1")
}
