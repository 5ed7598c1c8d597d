package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

func TestAPinnedDatabaseIsOneRedis(t *testing.T) {
	f := start(t, "pins: [{db: 5, shard: b}]")
	f.shards[0].Kill()
	dialogue(t, f.dial(), `
		SELECT 5 → +OK
		WATCH @a @c → +OK
		MULTI → +OK
		MSETNX @a 1 @c 2 → +QUEUED
		RENAME @c other → +QUEUED
		DBSIZE → +QUEUED
		EXEC → *3 :1 +OK :2
		EVAL return(redis.call('get','other')) 1 @a → $1 2
		SORT none BY w_* → *0
		SCAN 0 MATCH other → *2 $1 0 *1 $5 other
		KEYS o* → *1 $5 other
		MOVE @a 0 → -CROSSSHARD ...
		COPY other @a DB 0 → -CROSSSHARD ...
		COPY other @b DB 0 → :1
		FLUSHDB → +OK
		RANDOMKEY → $-1`)
	f.direct(1).Want("KEYS *", "*1 $3 "+keyB)
}

func TestPinnedPrefixesGoToTheirShards(t *testing.T) {
	f := start(t, "pins: [{prefix: 'q:', shard: a}, {prefix: 'q:slow:', shard: b}, {prefix: 'q:', db: 1, shard: c}]")
	dialogue(t, f.dial(), `
		MSETNX q:1 x q:2 x q:3 x q:{@b} x lock:{q:1} x → :1
		EVAL return(redis.call('exists','q:2','q:3')) 1 q:1 → :2
		SET q:slow:1 x → +OK
		SORT q:list BY q:fast:* → *0
		SORT q:list BY q:* → -CROSSSHARD ...
		DBSIZE → :6
		SELECT 1 → +OK
		SET q:1 x → +OK`)
	f.direct(0).Want("DBSIZE", ":5")
	f.direct(1).Want("KEYS *", "*1 $8 q:slow:1")
	dialogue(t, f.direct(2), "SELECT 1 → +OK\nKEYS * → *1 $3 q:1")
}

func TestAllowedCommandsGoToEveryShard(t *testing.T) {
	shards := startShards(t, 3, "--enable-debug-command", "yes", "--masterauth", "s3cr3t")
	f := startOn(t, shards, "allow: [CONFIG, debug, swapdb, client pause]")
	c := f.dial()
	dialogue(t, c, `
		CONFIG SET maxmemory 10mb → +OK
		CONFIG GET maxmemory → *2 $9 maxmemory $8 31457280
		CONFIG GET loglevel masterauth → *2 $8 loglevel $6 notice
		CONFIG SET nope 1 → -ERR Unknown option ...
		SET @b 1 → +OK
		DEBUG OBJECT @b → +Value at...
		DEBUG DIGEST → *6 $1 a +0000000000000000000000000000000000000000 $1 b ...
		SWAPDB 0 1 → +OK
		DBSIZE → :0
		CLIENT PAUSE 0 → +OK
		SAVE → -ERR 'save' is not available ...`)
	if strings.Contains(string(c.Do("CONFIG", "GET", "*")), "s3cr3t") {
		t.Error("CONFIG GET shows a password")
	}
}

func TestAPinWithNoShardMovesWholeWithAResharding(t *testing.T) {
	const pins = "pins: [{prefix: 'a:'}, {prefix: 'b:'}, {prefix: 'c:'}, {prefix: 'd:'}, {db: 1}, {db: 2}, {db: 3}]"
	shards := startShards(t, 3)
	f := startOn(t, shards[:1], pins)
	c := f.dial()
	each := func(command, want string) {
		for db := range 4 {
			for _, prefix := range []string{"a:", "b:", "c:", "d:"} {
				dialogue(t, c, fmt.Sprintf("SELECT %d → +OK\n%s → %s", db, strings.ReplaceAll(command, "#", prefix), want))
			}
		}
	}
	each("MSETNX #1 x #2 x #3 x", ":1")
	f.reload(addrsOf(shards), pins, migrateFrom(addrsOf(shards[:1])))
	const script = "EVAL return(redis.call('exists','#2','#3')) 1 #1"
	each(script, ":2")
	f.awaitLog("every key has moved")
	f.reload(addrsOf(shards), pins)
	each(script, ":2")
	for _, shard := range shards[1:] {
		contains(t, testenv.Dial(t, shard.Addr).Do("INFO", "keyspace").String(), "keys=")
	}
}
