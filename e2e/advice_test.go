package e2e

import (
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

func (f *fixture) advise(flags ...string) string {
	status, stdout, stderr := runBinary(f.t, "", append([]string{"advise", "--admin", f.proxy.AdminAddr().String()}, flags...)...)
	equal(f.t, "advise's status: "+stderr, status, 0)
	return stdout
}

// play returns the replies to some commands.
func play(c *testenv.Conn, commands string) (replies string) {
	for command := range strings.SplitSeq(commands, "; ") {
		replies += testenv.Flat(c.Do(strings.Fields(command)...)) + "\n"
	}
	return replies
}

func TestTheAdviceFromOneShardMakesTheTrafficWorkOnThree(t *testing.T) {
	t.Parallel()
	cached := strings.Repeat("GET page:1; ", 40)
	for commands, want := range map[string]string{
		"MSET a 1 b 2; DEL a b; BLPOP a b 0.001; RENAME {u}a {u}b; MULTI; INCR n; EXPIRE n 9; EXEC; EVAL return(1) 0": `{}`,

		"MULTI; SET hello 1; SET foo 2; EXEC; RENAME hello bar; SMOVE s t m":                                          `{"cross_shard":"emulate"}`,
		"MULTI; SET user:1:a 1; SET user:2:a 2; SET user:3:a 2; EXEC":                                                 `{"cross_shard":"emulate"}`,
		cached + "MULTI; SET user:1:a 1; SET user:2:a 2; SET user:3:a 2; EXEC":                                        `{"pins":[{"prefix":"user:"}]}`,
		"EVAL return(1) 3 bull:mail:wait bull:mail:1 bull:mail:id":                                                    `{"pins":[{"prefix":"bull:"}]}`,
		strings.Repeat("GET app:page:1; ", 9) + "WATCH app:q:a app:q:b app:q:c; UNWATCH":                              `{"pins":[{"prefix":"app:q:"}]}`,
		"WATCH rq:job:1; MULTI; SET rq:job:2 1; EXEC; MULTI; SET rq:a 1; SET rq:b 1; EXEC":                            `{"pins":[{"prefix":"rq:"}]}`,
		"SET rq:job:7 1; EVAL return(redis.call('del','rq:job:'..ARGV[1])) 1 rq:queue:low 7":                          `{"pins":[{"prefix":"rq:"}]}`,
		"SET ns:a 1; SET ns:t ns:a; EVAL return(redis.call('del',redis.call('get',KEYS[1]))) 1 ns:t":                  `{"pins":[{"prefix":"ns:"}]}`,
		"SELECT 2; WATCH hello foo; MULTI; SET bar 1; EXEC":                                                           `{"pins":[{"db":2}]}`,
		"SELECT 3; SET foo 1; EVAL return(redis.call('get','foo')) 0":                                                 `{"pins":[{"db":3}]}`,
		"MULTI; ZADD unacked_index 1 t; HSET unacked t v; EXEC":                                                       `{"pins":[{"db":0}]}`,
		"RPUSH l 1 2; MSET w_1 2 w_2 1; SORT l BY w_*":                                                                `{"pins":[{"db":0}]}`,
		"MULTI; RPOPLPUSH q:a q:b; RPOPLPUSH q:c q:d; EXEC; SELECT 1; SUNION hello foo":                               `{"cross_shard":"emulate","pins":[{"prefix":"q:"}]}`,
		"WATCH app:x app:y; UNWATCH; EVAL redis.call('set','idx:{'..ARGV[1]..'}',1) 1 app:{foo}:a foo; GET idx:{foo}": `{"pins":[{"db":0}]}`,
		"EVAL redis.call('del',ARGV[1]..'x','{'..KEYS[1]..'}y') 1 app:t app:":                                         `{"pins":[{"prefix":"app:"}]}`,
		// The first pin would take a key from the hash tag that the second script relies on.
		"EVAL return(1) 2 q:a q:b; EVAL return(1) 4 q:{hello} r:{hello} r:{hello}2 s:{hello}": `{"pins":[{"db":0}]}`,
	} {
		t.Run("", func(t *testing.T) {
			one := startOn(t, startShards(t, 1))
			replies := play(one.dial(), commands)
			equal(t, commands, one.advise("--json"), `{"p":`+want+"}\n")
			var settings []string
			for line := range strings.Lines(one.advise()) {
				if setting, ok := strings.CutPrefix(line, "    "); ok {
					settings = append(settings, strings.TrimSuffix(setting, "\n"))
				}
			}
			three := start(t, settings...)
			equal(t, commands, play(three.dial(), commands), replies)
			equal(t, "the advice then", three.advise("--json"), `{"p":{}}`+"\n")
		})
	}
}

func TestTheAdviceExplainsItselfAndKeepsThePoolsPins(t *testing.T) {
	f := start(t, "pins: [{db: 4, shard: b}, {prefix: 'bull:old:'}]")
	play(f.dial(), strings.Repeat("GET page:1; ", 6)+"EVAL return(1) 2 bull:a bull:b; RENAME hello foo")
	contains(t, f.advise(), "among 8 requests", `1      script  0   "bull:"  pin {prefix: "bull:"}  'bull:a' 'bull:b'`, "1      rename  0   -        cross_shard: emulate",
		"    cross_shard: emulate\n    pins:\n      - {db: 4, shard: \"b\"}\n      - {prefix: \"bull:\"}\n", "gives up atomicity", "reshard: auto", "About 88% of the requests would still spread")
}

func TestCROSSSHARDOffersOnlyWhatWouldWork(t *testing.T) {
	t.Parallel()
	const tag, emulation = "hash tag", "cross_shard: emulate"
	long := "{hello}" + strings.Repeat("k", 100)
	for _, tc := range []struct{ setting, commands, want, unwanted string }{
		{"", "RENAME hello foo", "keys 'hello' and 'foo' live on shards 'a' and 'b'; nothing was done. Give the keys one hash tag, as in {user1}:a and {user1}:b; " +
			"or set cross_shard: emulate, which is not atomic; or add {db: 0} to pins, with reshard: auto if the keys exist", "prefix"},
		{"", "EVAL return(1) 2 bull:q:{hello} bull:q:{foo}", `add {prefix: "bull:"} to pins,`, emulation},
		{"pins: [{prefix: 'rq:job:', shard: a}]", "WATCH rq:job:1 rq:{foo}", `add {prefix: "rq:"} to pins in place of the narrower ones`, emulation},
		{"", "SELECT 2; WATCH hello; MULTI; GET foo", "add {db: 2} to pins", emulation},
		{"", "MULTI; SUNION hello foo", "'hello' and 'foo'", emulation},
		{"", "MULTI; SET q:{hello} 1; SET q:{foo} 1; SET other 1; EXEC", "{db: 0}", "prefix"},
		{"", "MULTI; ZADD {hello}unacked_index 1 t; HSET {foo}unacked t v", "{db: 0}", emulation},
		{"", "MULTI; DBSIZE", "Set cross_shard: emulate, which is not atomic; or add {db: 0}", tag},
		{"", "MULTI; FLUSHALL", emulation, "pins"},
		{"", "EVAL return(redis.call('get','k')) 0", "Add {db: 0} to pins", tag},
		{"", "RENAME " + long + " {foo}\x00\xff", "'" + long[:64] + `...' and '{foo}\x00\xff'`, long},
		{"ring: {hash_tag: off}", "RENAME hello foo", emulation, tag},
		{"ring: {hash_tag: '<>'}", "RENAME hello foo", "<user1>:a", "{user1}"},
		{"pins: [{db: 1, shard: c}]", "MOVE hello 1", "No setting of this pool", "pins"},
	} {
		replies := strings.Split(strings.TrimSpace(play(start(t, tc.setting).dial(), tc.commands)), "\n")
		last := replies[len(replies)-1]
		if !strings.HasPrefix(last, "-CROSSSHARD ") || !strings.Contains(last, tc.want) || strings.Contains(last, tc.unwanted) {
			t.Errorf("%s gave %s", tc.commands, last)
		}
	}
}

func TestEachKindOfRefusalIsLoggedAndCounted(t *testing.T) {
	for _, names := range []string{"show", "hide"} {
		f := start(t, "hot_keys: "+names, "users: [{password: s3cr3t}]")
		c := f.dial()
		play(c, "GET k; AUTH s3cr3t; "+strings.Repeat("RENAME tenant:{hello} tenant:{foo}; ", 30)+"CONFIG SET masterauth s3cr3t; NOPE s3cr3t; s3cr3t; CLIENT MAINT_NOTIFICATIONS on")
		broken := f.dial()
		broken.Raw("*x\r\n")
		broken.Expect("-ERR Protocol error...")
		contains(t, c.Do("INFO", "errorstats").String(), "errorstat_CROSSSHARD:count=30\r", "errorstat_NOAUTH:count=1\r")
		logs := f.logs.String()
		contains(t, logs, `level=WARN msg="a request was refused with CROSSSHARD" pool=p command=rename`, `msg="a command was refused" pool=p command=config|set`,
			"an unknown command was refused", "a client broke the protocol", `msg="a request was denied" pool=p command=get`)
		equal(t, "the unknown command is named", strings.Contains(logs, "'NOPE'"), names == "show")
		equal(t, "lines within the rate limit", strings.Count(logs, "with CROSSSHARD") < 30, true)
		_, status := f.get("/api/status")
		contains(t, status, `{"reason":"cross_shard","command":"rename","count":30}`, `{"reason":"unknown_command","command":"unknown","count":2}`)
		for _, text := range []string{logs, status, f.advise()} {
			equal(t, "a key's name shows", strings.Contains(text, "tenant"), names == "show")
			equal(t, "the password shows", strings.Contains(text, "s3cr3t"), false)
		}
	}
}
