//go:build unix

package e2e

import (
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

const incrScript = "return(redis.call('incr',KEYS[1]))"

func TestASeenScriptRunsByHashOnAnyShardInOrder(t *testing.T) {
	f := start(t)
	c, byHash := f.dial(), "EVALSHA "+hashOf(incrScript)+" 1 "
	dialogue(t, c, byHash+`@a → -NOSCRIPT ...
		EVAL `+incrScript+` 1 @a → :1
		`+byHash+`@b → :1
		INCR @b → :2
		MULTI → +OK
		`+strings.ToUpper(byHash)+`@c → +QUEUED
		EXEC → *1 :1`)
	f.shards[1].Restart()
	other := f.dial()
	awaitReply(t, other, "GET "+keyB, "$-1")
	dialogue(t, other, byHash+"@b → :1\nINCR @b → :2\n"+byHash+"@b → :3")

	f.direct(1).Want("SCRIPT FLUSH", "+OK")
	dialogue(t, other, byHash+"@b → -NOSCRIPT ...")
	dialogue(t, other, byHash+"@b → :4\nSCRIPT FLUSH → +OK\n"+byHash+"@b → -NOSCRIPT ...\n"+byHash+"@a → -NOSCRIPT ...")
}

func TestScriptLoadAndExistsCoverAllShards(t *testing.T) {
	f := start(t)
	c := f.dial()
	f.direct(0).Want("SCRIPT LOAD return(1)", "$40 ...")
	dialogue(t, c, "SCRIPT LOAD "+incrScript+" → $40 "+hashOf(incrScript)+`
		EVAL return(2) 1 @a → :2
		EVAL broken( 1 @a → -ERR Error compiling ...
		SCRIPT EXISTS `+strings.Join([]string{hashOf(incrScript), hashOf("return(1)"), hashOf("return(2)"), hashOf("broken(")}, " ")+` → *4 :1 :0 :1 :0`)
	f.direct(2).Want("SCRIPT EXISTS "+hashOf(incrScript), "*1 :1")
	f.shards[1].Kill()
	c.Want("SCRIPT LOAD return(3)", "$40 ...")
}

func TestAScriptWithoutKeysRunsUnlessItWouldSeeOnlySomeKeys(t *testing.T) {
	const count = "return(#redis.call('keys','*'))"
	dialogue(t, start(t, "pins: [{db: 1, shard: c}]").dial(), `
		EVAL return(1) 0 → :1
		EVAL return(redis.call('PUBLISH','c','m')) 0 → :0
		EVAL `+count+` 0 → -CROSSSHARD a script that declares no keys ...
		EVALSHA `+hashOf(count)+` 0 → -CROSSSHARD ...
		EVAL return(redis.pcall(ARGV[1])) 0 dbsize → -CROSSSHARD ...
		SELECT 1 → +OK
		MSET @a 1 @b 2 → +OK
		EVALSHA `+hashOf(count)+` 0 → :2`)
}

func TestFunctionsReachAllShards(t *testing.T) {
	f := start(t)
	c := f.dial()
	library := "#!lua name=lib\nredis.register_function{function_name='name', callback=function(keys) return keys[1] end, flags={'no-writes'}}"
	equal(t, "FUNCTION LOAD", c.Do("FUNCTION", "LOAD", library).String(), "lib")
	dump := c.Do("FUNCTION", "DUMP").String()
	dialogue(t, c, `
		FCALL name 1 @b → $3 @b
		FCALL_RO name 1 @c → $3 @c
		FUNCTION LIST → *1 *6 $12 library_name $3 lib ...
		FUNCTION STATS → *4 $14 running_script $-1 ...
		FUNCTION DELETE lib → +OK
		FCALL name 1 @c → -ERR Function not found`)
	equal(t, "FUNCTION RESTORE", c.Do("FUNCTION", "RESTORE", dump).String(), "OK")
	dialogue(t, c, "FCALL name 1 @c → $3 @c")
}

func TestScriptKillGetsPastTheScript(t *testing.T) {
	f := startOn(t, startShards(t, 3, "--busy-reply-threshold", "10"), "/workers: 1", "timeout: 1h")
	runner, killer := f.dial(), f.dial()
	killer.Want("SCRIPT KILL", "-NOTBUSY ...")
	runner.Raw(abc("EVAL 'while true do end' 1 @b\n"))
	awaitReply(t, killer, "SCRIPT KILL", "+OK")
	contains(t, runner.Reply().String(), "Script killed")
	testenv.Check(t, runner.Close())
}
