//go:build unix

package e2e

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/localshard"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

func TestADeadShardFailsOnlyItsOwnRequestsAndComesBack(t *testing.T) {
	f := start(t)
	c := f.dial()
	c.Want(abc("MSET @a 1 @b 2 @c 3"), "+OK")
	f.shards[1].Kill()
	awaitReply(t, c, "GET "+keyB, "-SHARDDOWN shard 'b' is unavailable (connection refused)")

	c.Send(abc("GET @a"), abc("GET @b"), abc("GET @c"), abc("MGET @a @b"), abc("MSET @a 9 @b 9"), abc("DEL @c @b"), "FLUSHALL", "DBSIZE", abc("MGET @a @c"))
	const down = "-SHARDDOWN shard 'b' ..."
	c.Expect("$1 1", down, "$1 3", down, down, down, down, down, "*2 $1 1 $1 3")
	equal(t, "b is up", f.metric("shard_up", `shard="b"`), 0)
	c.Want("COMMAND COUNT", ":...")

	testenv.Eventually(t, "the log has it", func() bool { return strings.Contains(f.logs.String(), "shard is down") })
	f.shards[1].Restart()
	awaitReply(t, c, "SET "+keyB+" again", "+OK")
	equal(t, "lines about the outage", strings.Count(f.logs.String(), "shard is down"), 1)
}

func TestASilentShardTimesOutInOrder(t *testing.T) {
	f := start(t, "timeout: 1s", "/workers: 1")
	c, other := f.dial(), f.dial()
	c.Want(abc("MSET @a 1 @b 2 @c 3"), "+OK")
	resume := f.pause(1)

	c.Send(abc("GET @a"), abc("GET @b"), abc("GET @c"), abc("MSET @a 1 @b 2"))
	c.Expect("$1 1", "-SHARDLOST no reply from shard 'b' (silent for 1s)...", "$1 3", "-SHARDLOST no reply from shard 'b' ...")
	other.Want("GET "+keyB, "-SHARDDOWN ...")
	resume()
	awaitReply(t, other, "GET "+keyB, "$1 2")
}

func TestSteadyTrafficDoesNotKeepASilentShardAlive(t *testing.T) {
	f := start(t, "timeout: 1s", "/workers: 1")
	f.dial().Want("GET "+keyB, "$-1")
	f.pause(1)
	testenv.Eventually(t, "the link has timed out", func() bool {
		c := f.dial()
		c.Send("GET " + keyB)
		return c.Close() == nil && f.metric("shard_errors_total", `reason="shard_lost"`) > 0
	})
}

func TestARequestNotWrittenWholeIsSafeToRetry(t *testing.T) {
	f := start(t, "timeout: 1s")
	c := f.dial()
	c.Want("GET "+keyB, "$-1")
	resume := f.pause(1)
	c.Send("SET "+keyB+" "+strings.Repeat("v", 32<<20), "SET {"+keyB+"}2 v")
	c.Expect("-SHARDDOWN ...", "-SHARDDOWN ...")
	resume()
	awaitReply(t, c, "DBSIZE", ":0")
}

func TestAWriteThatOnlySomeShardsApplyIsNeverOK(t *testing.T) {
	f := start(t)
	c := f.dial()
	f.direct(1).Want("CONFIG SET maxmemory 1", "+OK")
	c.Want(abc("MSET @a 1 @b 2"), "-SHARDLOST only some shards applied the command; shard 'b' did not (OOM ...")
	f.direct(0).Want("CONFIG SET maxmemory 1", "+OK")
	c.Want(abc("MSET @a 1 @b 2"), "-OOM ...")
}

func TestTheProxyStartsWhileItsShardsAreDown(t *testing.T) {
	shards := startShards(t, 1)
	shards[0].Kill()
	f := startOn(t, shards)
	c := f.dial()
	c.Send("GET k", "PING", "HELLO 3", "INFO", "CONFIG GET databases")
	c.Expect("-SHARDDOWN ...", "+PONG", "%7 ...", "=...", "%1 $9 databases $2 16")
	status := func(path string) int { code, _ := f.get(path); return code }
	equal(t, "/healthz", status("/healthz"), http.StatusOK)
	equal(t, "/readyz", status("/readyz"), http.StatusServiceUnavailable)

	shards[0].Restart()
	awaitReply(t, c, "GET k", "_")
	equal(t, "/readyz", status("/readyz"), http.StatusOK)
}

func TestAClosedIdleLinkIsReplacedUnnoticed(t *testing.T) {
	f := start(t)
	c := f.dial()
	c.Want("SET "+keyA+" 1", "+OK")
	f.direct(0).Want("CLIENT KILL TYPE normal", ":2")
	f.awaitMetric(0, "shard_links")
	c.Want("GET "+keyA, "$1 1")
}

func TestALinkCarriesNothingUnlessItsWholeHandshakeSucceeds(t *testing.T) {
	f := startOn(t, startShards(t, 1, "--user", "default", "on", "nopass", "~*", "+@all", "-select", "+select|0"))
	c := f.dial()
	c.Send("SELECT 5", "SET k v", "SET k v", "SELECT 0", "GET k")
	c.Expect("+OK", "-SHARDDOWN shard 'a' is unavailable (it answered SELECT with: NOPERM ...", "-SHARDDOWN ...", "+OK", "$-1")
}

func TestShutdownAnswersRequestsInFlight(t *testing.T) {
	f := start(t, "timeout: 1h")
	c, idle := f.dial(), f.dial()
	c.Want("SET "+keyB+" 2", "+OK")
	idle.Want("PING", "+PONG")
	resume := f.pause(1)
	c.Send("PING", "GET "+keyB, "SELECT 1", "GET "+keyB)
	c.Expect("+PONG")

	stopped := make(chan error)
	go func() { stopped <- f.proxy.Shutdown(context.Background()) }()
	idle.ExpectClosed()
	status, _ := f.get("/readyz")
	equal(t, "/readyz", status, http.StatusServiceUnavailable)
	resume()
	c.Expect("$1 2", "+OK", "$-1")
	c.ExpectClosed()
	testenv.Check(t, <-stopped)
}

func TestShutdownDeliversRepliesToAClientThatKeepsSending(t *testing.T) {
	f := start(t)
	c := f.dial()
	c.Do("SET", "k", strings.Repeat("v", 100_000))
	c.Send(append(slices.Repeat([]string{"GET k"}, 9), "INCR n")...)
	f.awaitMetric(1, "requests_total", `command="incr"`)
	go func() { _ = f.proxy.Shutdown(context.Background()) }()
	testenv.Eventually(t, "it has stopped listening", func() bool { return !localshard.Listening(f.addr)(nil) })
	for range 9 {
		_, _ = c.Write([]byte("PING\n")) // fails once everything has arrived
		c.Expect("$100000 v...")
	}
	c.Expect(":1")
}

func TestAStallOfTheProxyIsNotBlamedOnAShard(t *testing.T) {
	addr := testenv.FreeAddr(t)
	file := writeFile(t, configText(addrsOf(startShards(t, 1)), "timeout: 1s", "listen: "+addr))
	process, c := startBinary(t, ringproxy(t, "-c", file), addr), testenv.Dial(t, addr)
	const depth = 20_000
	for range 3 {
		c.Raw(strings.Repeat("INCR n\n", depth))
		c.Expect(":...")
		testenv.Check(t, process.Signal(syscall.SIGSTOP))
		time.Sleep(1100 * time.Millisecond) // the stall itself
		testenv.Check(t, process.Signal(syscall.SIGCONT))
		for range depth - 1 {
			c.Expect(":...")
		}
	}
}

func TestOneServerUnderTwoNamesIsNotCountedTwice(t *testing.T) {
	addr := testenv.StartRedis(t).Addr
	f := startAt(t, []string{addr, "localhost:" + portOf(addr)})
	contains(t, f.dial().Do("DBSIZE").String(), "SHARDDOWN", "it is the same server as shard")
}
