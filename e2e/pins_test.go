package e2e

import (
	"strings"
	"testing"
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
