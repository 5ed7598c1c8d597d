//go:build unix

package e2e

import (
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/localshard"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

// A replicated is a master named m, its replica, and their Sentinels.
type replicated struct {
	master, replica *testenv.Server
	sentinels       []string
}

// startPair returns once the replica follows.
func startPair(t *testing.T, args ...string) (master, replica *testenv.Server) {
	args = append(slices.Clip(args), "--repl-diskless-sync-delay", "0")
	master = startSaving(t, args...)
	replica = startSaving(t, append(args, "--replicaof", "127.0.0.1", portOf(master.Addr))...)
	c := dialAdmin(t, replica)
	testenv.Eventually(t, "the replica follows", func() bool { return infoField(c, "master_link_status") == "up" })
	return master, replica
}

func startReplicated(t *testing.T) replicated { return startWatched(t, 3) }

// startWatched gives its arguments to both servers.
func startWatched(t *testing.T, sentinels int, args ...string) (r replicated) {
	if testing.Short() {
		t.Skip("Sentinels take seconds to find each other")
	}
	r.master, r.replica = startPair(t, args...)
	for range sentinels {
		r.addSentinel(t, r.master, "")
	}
	for i := range r.sentinels {
		c := r.sentinel(t, i)
		testenv.Eventually(t, "the Sentinels know each other", func() bool {
			state := c.Do("SENTINEL", "MASTER", "m")
			return state.Get("num-other-sentinels").String() == fmt.Sprint(sentinels-1) && state.Get("num-slaves").String() == "1"
		})
	}
	return r
}

func (r *replicated) addSentinel(t *testing.T, master *testenv.Server, lines string) *testenv.Server {
	addr := testenv.FreeAddr(t)
	file := writeFile(t, fmt.Sprintf("bind 127.0.0.1\nport %s\nrequirepass s3cr3t\nsentinel monitor m 127.0.0.1 %s 2\n"+
		"sentinel down-after-milliseconds m 1000\nsentinel failover-timeout m 3000\n%s", portOf(addr), portOf(master.Addr), lines))
	sentinel, err := localshard.Start(exec.CommandContext(t.Context(), "redis-server", file, "--sentinel"), localshard.Listening(addr))
	testenv.Check(t, err)
	t.Cleanup(sentinel.Kill)
	r.sentinels = append(r.sentinels, addr)
	return &testenv.Server{Process: sentinel, Addr: addr}
}

func (r replicated) sentinel(t *testing.T, i int) *testenv.Conn {
	c := testenv.Dial(t, r.sentinels[i])
	c.Want("AUTH s3cr3t", "+OK")
	return c
}

// failOver returns once a Sentinel names the replica as the master. A failover can be given up: another
// Sentinel that last saw that replica as a master, up to ten seconds ago, takes the promotion back.
func (r replicated) failOver(t *testing.T) {
	c := r.sentinel(t, 0)
	awaitSentinels(t, "a Sentinel has promoted the replica", func() bool {
		c.Send("SENTINEL MASTER m", "SENTINEL GET-MASTER-ADDR-BY-NAME m")
		isUnderWay := strings.Contains(c.Reply().Get("flags").String(), "failover_in_progress")
		isPromoted := c.Reply().At(1).String() == portOf(r.replica.Addr)
		if !isUnderWay && !isPromoted {
			c.Do("SENTINEL", "FAILOVER", "m") // which it refuses until it has heard from the replica
		}
		return isPromoted
	})
}

// setting lists first a Sentinel that is not there.
func (r replicated) setting(t *testing.T, more string) string {
	return "sentinel: {addrs: ['" + testenv.FreeAddr(t) + "', 'redis://:s3cr3t@" + strings.Join(r.sentinels, "', 'redis://:s3cr3t@") + "']" + more + "}"
}

func TestTheProxyFollowsAFailoverUnderLoad(t *testing.T) {
	t.Parallel()
	for name, fail := range map[string]func(*testing.T, replicated){
		"killed":  func(_ *testing.T, r replicated) { r.master.Kill() },
		"demoted": func(t *testing.T, r replicated) { r.failOver(t) },
	} {
		t.Run(name, func(t *testing.T) {
			r := startReplicated(t)
			f := startAt(t, []string{testenv.StartRedis(t).Addr, "master m", testenv.StartRedis(t).Addr}, r.setting(t, ""))
			c, sub, promoted := f.dial(), f.dial(), testenv.Dial(t, r.replica.Addr)
			dialogue(t, sub, "SUBSCRIBE @b → *3 ...")
			dialogue(t, c, "SET @b before → +OK")
			awaitReply(t, promoted, "GET "+keyB, "$6 before")

			during(t, 4, func(t *testing.T, _ int) func(int) {
				c := testenv.Dial(t, f.addr)
				return func(int) {
					c.Send(abc("INCR {@b}n"), abc("INCR {@a}n"))
					if reply := c.Reply(); reply.IsError() && !reply.HasCode("SHARD") {
						t.Errorf("got %q", reply)
					}
					c.Expect(":...")
				}
			}, func() {
				fail(t, r)
				testenv.Eventually(t, "the proxy has followed", func() bool {
					return strings.Contains(f.logs.String(), `new address" pool=p shard=b addr=`+r.replica.Addr)
				})
				f.awaitMetric(3, "shard_up")
			})

			awaitReply(t, c, "GETSET "+keyB+" after", "$6 before")
			testenv.Dial(t, r.replica.Addr).Want("GET "+keyB, "$5 after")
			sub.ExpectClosed()
			if name == "demoted" { // it still takes writes, until the Sentinels get round to it
				old := testenv.Dial(t, r.master.Addr)
				testenv.Eventually(t, "the old master has no links", func() bool {
					list := old.Do("CLIENT", "LIST").String()
					return !strings.Contains(list, "cmd=incr") && !strings.Contains(list, "cmd=getset")
				})
			}
		})
	}
}

func TestReadsGoToAReplicaOnlyWhenAskedAndWhileItFollows(t *testing.T) {
	t.Parallel()
	r := startReplicated(t)
	replica := testenv.Dial(t, r.replica.Addr)
	dialogue(t, replica, "CONFIG SET replica-read-only no → +OK\nSET only replica → +OK")
	startAt(t, []string{"master m"}, r.setting(t, "")).dial().Want("GET only", "$-1")

	f := startAt(t, []string{"master m"}, r.setting(t, ", replica_reads: true"))
	c := f.dial()
	awaitReply(t, c, "GET only", "$7 replica")
	dialogue(t, c, `
		MGET only → *1 $7 replica
		GETDEL only → $-1
		WATCH only → +OK
		GET only → $-1
		MULTI → +OK
		GET only → +QUEUED
		EXEC → *1 $-1`)
	replica.Want("REPLICAOF 127.0.0.1 "+portOf(testenv.FreeAddr(t)), "+OK")
	awaitReply(t, c, "GET only", "$-1")
}

func TestSentinelsThatAreSetUpAnewAreFollowedOnceTheyAgree(t *testing.T) {
	t.Parallel()
	r, other := startWatched(t, 2), testenv.StartRedis(t)
	f := startAt(t, []string{"master m"}, r.setting(t, ""))
	c := f.dial()
	c.Want("SET k old", "+OK")
	monitor := "SENTINEL REMOVE m → +OK\nSENTINEL MONITOR m 127.0.0.1 " + portOf(other.Addr) + " 2 → +OK"
	dialogue(t, r.sentinel(t, 0), monitor)
	f.awaitLog("a Sentinel names another master")
	c.Want("GET k", "$3 old")

	dialogue(t, r.sentinel(t, 1), monitor)
	awaitReply(t, c, "GET k", "$-1")
	c.Want("SET k new", "+OK")
	testenv.Dial(t, other.Addr).Want("GET k", "$3 new")
}

func TestASentinelThatMissedTheNewSetUpDoesNotTakeThePoolBack(t *testing.T) {
	t.Parallel()
	old, other := testenv.StartRedis(t), testenv.StartRedis(t)
	var r replicated
	var servers []*testenv.Server
	for range 3 {
		servers = append(servers, r.addSentinel(t, old, "sentinel config-epoch m 5\n"))
	}
	f := startAt(t, []string{"master m"}, "sentinel: {addrs: ['redis://:s3cr3t@"+strings.Join(r.sentinels, "', 'redis://:s3cr3t@")+"']}")
	c := f.dial()
	c.Want("SET k old", "+OK")
	resume := freeze(t, servers[2])
	for i := range 2 {
		dialogue(t, r.sentinel(t, i), "SENTINEL REMOVE m → +OK\nSENTINEL MONITOR m 127.0.0.1 "+portOf(other.Addr)+" 2 → +OK")
	}
	awaitReply(t, c, "GET k", "$-1")
	resume()
	stale := r.sentinel(t, 2)
	asked := map[string]bool{}
	testenv.Eventually(t, "the proxy has asked it several times", func() bool {
		c.Want("GET k", "$-1")
		for line := range strings.Lines(stale.Do("CLIENT", "LIST").String()) {
			if _, rest, _ := strings.Cut(line, " age="); strings.Contains(line, "cmd=sentinel|replicas") {
				asked[strings.Fields(rest)[0]] = true
			}
		}
		return len(asked) > 2
	})
}

// startReplicaReads returns a client whose reads go to the replica, which is never promoted. Only
// that server has the key "only".
func startReplicaReads(t *testing.T) (replicated, *testenv.Conn) {
	r := startWatched(t, 1, append([]string{"--replica-priority", "0", "--replica-read-only", "no"}, slowToLoad...)...)
	replica := testenv.Dial(t, r.replica.Addr)
	replica.Want("SET only replica", "+OK")
	c := startAt(t, []string{"master m"}, r.setting(t, ", replica_reads: true"), "timeout: 1s").dial()
	dialogue(t, c, "SET k v → +OK\nHSET h f v → :1")
	awaitReply(t, c, "MGET only k", "*2 $7 replica $1 v")
	awaitReply(t, replica, "HLEN h", ":1")
	return r, c
}

const everyKindOfRead = `
	GET k → $1 v
	MGET k none → *2 $1 v $-1
	HSCAN h 0 → *2 $1 0 *2 $1 f $1 v
	KEYS k → *1 $1 k
	EVAL_RO return(redis.call('get',KEYS[1])) 1 k → $1 v`

func TestAReplicaInTroubleCostsNoReadAnError(t *testing.T) {
	t.Parallel()
	sideBySide(t, map[string]func(*testing.T, replicated){
		"dead":   func(_ *testing.T, r replicated) { r.replica.Kill() },
		"silent": func(t *testing.T, r replicated) { freeze(t, r.replica) },
		"busy": func(t *testing.T, r replicated) {
			makeBusy(t, testenv.Dial(t, r.replica.Addr), testenv.Dial(t, r.replica.Addr))
		},
		"stale": func(t *testing.T, r replicated) {
			dialogue(t, testenv.Dial(t, r.replica.Addr), "CONFIG SET replica-serve-stale-data no → +OK\nREPLICAOF 127.0.0.1 "+portOf(testenv.FreeAddr(t))+" → +OK")
		},
		"loading": func(t *testing.T, r replicated) {
			dialogue(t, testenv.Dial(t, r.master.Addr), bulkToLoad+" → +OK\nDEBUG CHANGE-REPL-ID → +OK\nCLIENT KILL TYPE replica → :1")
			awaitReply(t, testenv.Dial(t, r.replica.Addr), "GET k", "-LOADING")
		},
	}, func(t *testing.T, fault func(*testing.T, replicated)) {
		r, c := startReplicaReads(t)
		during(t, 1, func(t *testing.T, _ int) func(int) {
			c := testenv.Dial(t, c.RemoteAddr().String())
			return func(int) { c.Want("GET k", "$1 v") }
		}, func() {
			fault(t, r)
			dialogue(t, c, everyKindOfRead+"\nGET only → $-1")
		})
	})
}

func TestReadsGoOnFromAReplicaWhileTheMasterIsDown(t *testing.T) {
	t.Parallel()
	r, c := startReplicaReads(t)
	r.master.Kill()
	sentinel := r.sentinel(t, 0)
	testenv.Eventually(t, "the Sentinel sees the replica cut off", func() bool {
		dialogue(t, c, everyKindOfRead)
		return sentinel.Do("SENTINEL", "REPLICAS", "m").At(0).Get("master-link-status").String() == "err"
	})
	dialogue(t, c, everyKindOfRead+"\nSET k w → -SHARDDOWN ...")
	late := startAt(t, []string{"master m"}, r.setting(t, ", replica_reads: true")).dial()
	awaitReply(t, late, "GET k", "$1 v")

	// An empty replica would give a wrong answer.
	r.replica.Restart()
	testenv.Dial(t, r.replica.Addr).Want("PING", "...")
	if reply := c.Do("GET", "k"); !reply.IsError() {
		t.Errorf("got %q", reply)
	}
}
