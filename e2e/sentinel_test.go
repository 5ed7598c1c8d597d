//go:build unix

package e2e

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/localshard"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

// A replicated is a master named m, its replica, and three Sentinels.
type replicated struct {
	master, replica *testenv.Server
	sentinels       []string
}

func startReplicated(t *testing.T) replicated {
	if testing.Short() {
		t.Skip("Sentinels take seconds to find each other")
	}
	r := replicated{master: testenv.StartRedis(t, "--repl-diskless-sync-delay", "0", "--dir", t.TempDir())}
	r.replica = testenv.StartRedis(t, "--replicaof", "127.0.0.1", portOf(r.master.Addr), "--repl-diskless-sync-delay", "0", "--dir", t.TempDir())
	c := testenv.Dial(t, r.replica.Addr)
	testenv.Eventually(t, "the replica follows", func() bool { return infoField(c, "master_link_status") == "up" })
	for range 3 {
		addr := testenv.FreeAddr(t)
		file := writeFile(t, fmt.Sprintf("bind 127.0.0.1\nport %s\nrequirepass s3cr3t\nsentinel monitor m 127.0.0.1 %s 2\n"+
			"sentinel down-after-milliseconds m 1000\nsentinel failover-timeout m 3000\n", portOf(addr), portOf(r.master.Addr)))
		sentinel, err := localshard.Start(exec.CommandContext(t.Context(), "redis-server", file, "--sentinel"), localshard.Listening(addr))
		testenv.Check(t, err)
		t.Cleanup(sentinel.Kill)
		r.sentinels = append(r.sentinels, addr)
	}
	for i := range r.sentinels {
		c := r.sentinel(t, i)
		testenv.Eventually(t, "the Sentinels know each other", func() bool {
			state := c.Do("SENTINEL", "MASTER", "m")
			return state.Get("num-other-sentinels").String() == "2" && state.Get("num-slaves").String() == "1"
		})
	}
	return r
}

func (r replicated) sentinel(t *testing.T, i int) *testenv.Conn {
	c := testenv.Dial(t, r.sentinels[i])
	c.Want("AUTH s3cr3t", "+OK")
	return c
}

// setting lists first a Sentinel that is not there.
func (r replicated) setting(t *testing.T, more string) string {
	return "sentinel: {addrs: ['" + testenv.FreeAddr(t) + "', 'redis://:s3cr3t@" + strings.Join(r.sentinels, "', 'redis://:s3cr3t@") + "']" + more + "}"
}

func TestTheProxyFollowsAFailoverUnderLoad(t *testing.T) {
	for name, fail := range map[string]func(*testing.T, replicated){
		"killed":  func(_ *testing.T, r replicated) { r.master.Kill() },
		"demoted": func(t *testing.T, r replicated) { awaitReply(t, r.sentinel(t, 0), "SENTINEL FAILOVER m", "+OK") },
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
			awaitReply(t, c, "PUBLISH "+keyB+" hi", ":1")
			sub.Expect("*3 $7 message ...")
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
