package e2e

import (
	"crypto/sha1"
	"fmt"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

const checked = "scripts: checked"

func digestOf(script string) string { return fmt.Sprintf("%x", sha1.Sum([]byte(script))) }

func TestACheckedScriptReachesOnlyKeysThatAreSureToBeThere(t *testing.T) {
	c := start(t, checked, "pins: [{prefix: 'q:'}, {prefix: 'q:far:'}, {prefix: 'x:', shard: a}, {prefix: 'y:', shard: a}, {db: 2}]").dial()
	for call, isAllowed := range map[string]bool{
		"k GET k": true, "k GET {k}:n": true, "{u}a DEL {u}b u": true, "q:1 RENAME q:2 lock:{q:1}": true, "x:1 MSET x:2 other y:1 other": true,
		"k PUBLISH news x": true, "k TIME": true, "k ZUNIONSTORE k 1 {k}z WEIGHTS 2": true, "k SORT k BY {k}* GET #": true, "k NOPE other": true, "k OBJECT HELP": true,

		"k GET other": false, "k DEL k other": false, "k rename k other": false, "k GET {}k": false, "q:1 GET q:far:1": false, "q:1 GET x:1": false,
		"k MSET k 1 other 2": false, "k ZUNIONSTORE k 1 other": false, "k OBJECT ENCODING other": false, "k XREAD STREAMS other 0": false,
		"k SORT k BY w_*": false, "k SORT k STORE other": false, "k KEYS *": false, "k FLUSHDB": false, "k SELECT 2": false, "k COPY k k DB 2": false,
	} {
		reply := c.Do(append([]string{"EVAL", "return redis.call(unpack(ARGV))", "1"}, strings.Fields(call)...)...)
		if reply.HasCode("CROSSSHARD") == isAllowed {
			t.Errorf("%s gave %s", call, reply)
		}
	}
	const script = "local r = redis; r.call('set', KEYS[1], 1); return r.call('del', 'app:b')"
	equal(t, "the error", c.Do("EVAL", script, "1", "app:a").String(), "CROSSSHARD script "+digestOf(script)+" was stopped: it declares 'app:a', and reached for 'app:b', "+
		`which can be on another shard; its earlier writes stay. Give the keys one hash tag, as in {user1}:a and {user1}:b; or add {prefix: "app:"} to pins, with reshard: auto if the keys exist. See ringproxy advise`)
	contains(t, c.Do("EVAL", "local r = redis; return r.call('get', 'k')", "0").String(), "it declares no key, and reached for 'k'", "Add {db: 0} to pins")
	contains(t, c.Do("EVAL", "KEYS[1] = 'other'; return redis.pcall('get', KEYS[1]).err", "1", "k").String(), "CROSSSHARD")
	contains(t, c.Do("EVAL", "return server.call('get', 'other')", "1", "k").String(), "CROSSSHARD")
	equal(t, "under pcall", testenv.Flat(c.Do("EVAL", "if not pcall(redis.call, 'del', 'other') then return 7 end", "1", "k")), ":7")
	dialogue(t, c, "MULTI → +OK\nEVALSHA "+digestOf(script)+" 1 app:a → +QUEUED\nEXEC → *1 -CROSSSHARD script ...\nSELECT 2 → +OK\nEVALSHA "+digestOf(script)+" 1 app:a → :0")
	dialogue(t, c, "EVAL return(redis.call('dbsize')) 0 → :1\nEVAL redis.call('select',0) 0 → -CROSSSHARD ...")
}

func TestACheckedScriptOtherwiseBehavesAsOnRedis(t *testing.T) {
	c, one := start(t, checked).dial(), testenv.Dial(t, testenv.StartRedis(t).Addr)
	same := func(args ...string) {
		t.Helper()
		equal(t, strings.Join(args, " "), string(c.Do(args...)), string(one.Do(args...)))
	}
	same("SET", "k", "text")
	for _, script := range []string{
		"return {KEYS, ARGV, #ARGV}",
		"\n\nredis.call('incr', KEYS[1])",
		"local x = 1\nreturn redis.call('incr', KEYS[1])",
		"local call = redis.call\nlocal function f()\n  return call('lpush', KEYS[1], 1)\nend\nf()",
		"\nreturn redis.pcall('incr', KEYS[1])",
		"return {pcall(redis.call, 'incr', KEYS[1])}",
		"\nredis.call()", "\nredis.call('nope')", "\nredis.call('get')", "\nredis.call('get', {})", "\nreturn redis.call('mset', KEYS[1])",
		"\nerror('mine')", "\n\nreturn nope", "\nreturn (", "return redis.error_reply('MINE text')", "return redis.sha1hex('')", "-- only this",
		"redis.setresp(3) return redis.call('hgetall', '{k}h')",
		"#!lua flags=no-writes\n\nreturn redis.call('set', KEYS[1], 1)", "#!lua flags=nope\nreturn 1", "#!lua\nreturn redis.call('get', KEYS[1])", "#!lua",
	} {
		same("EVAL", script, "1", "k", "a", "")
		same("EVALSHA", digestOf(script), "1", "k")
		same("EVAL_RO", script, "1", "k")
	}
	same("EVAL", "return 1", "3", "k")
	same("EVAL", "return 1", "-1")
	same("SCRIPT", "LOAD", "return redis.call('get', KEYS[1])")
	same("EVALSHA_RO", digestOf("return redis.call('get', KEYS[1])"), "1", "k")
	same("SCRIPT", "EXISTS", digestOf("return redis.call('get', KEYS[1])"), digestOf("none"))
	same("SCRIPT", "FLUSH")
	same("EVALSHA", digestOf("return redis.call('get', KEYS[1])"), "1", "k")
}

func TestAScriptThatOnlyTheShardsKnowIsNotRunUnchecked(t *testing.T) {
	f := start(t, checked)
	const script = "return(redis.call('get','other'))"
	for shard := range f.shards {
		f.direct(shard).Want("SCRIPT LOAD "+script, "$40 ...")
	}
	dialogue(t, f.dial(), "EVALSHA "+digestOf(script)+" 1 k → -NOSCRIPT ...\nSCRIPT EXISTS "+digestOf(script)+" → *1 :0")
}

func TestAnUncheckedScriptWithUndeclaredKeysIsWarnedOfOnce(t *testing.T) {
	f := start(t, "pins: [{prefix: 'q:'}]")
	const stray, pinned, declared = "redis.call('del',KEYS[1]..':n')", "redis.call('del','q:'..ARGV[1])", "redis.call('del',KEYS[1])"
	dialogue(t, f.dial(), strings.Repeat("EVAL "+pinned+" 1 q:1 2 → $-1\nEVAL "+declared+" 1 k → $-1\nEVAL "+stray+" 1 app:k → $-1\n", 3))
	contains(t, f.logs.String(), "script="+digestOf(stray), `{prefix: \"app:\"}`)
	equal(t, "warnings", strings.Count(f.logs.String(), "does not declare"), 1)
}
