//go:build unix

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/ringproxy/ringproxy/internal/localshard"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

// reshuffle adds, removes and pins shards, several times over.
func (f *fixture) reshuffle() {
	all := addrsOf(f.shards)
	for range 3 {
		f.reload(all[:2])
		f.reload([]string{"", all[1], all[2]})
		f.reload(all, "pins: [{prefix: k, shard: a}]")
		f.reload(all, "timeout: 9s")
	}
}

func TestAReloadFailsNoRequestAndReordersNone(t *testing.T) {
	f := start(t)
	// Both names lead to the same servers, so the data stays while every link changes.
	direct, aliases := addrsOf(f.shards), []string(nil)
	for _, addr := range direct {
		aliases = append(aliases, "localhost:"+portOf(addr))
	}
	during(t, 6, func(t *testing.T, id int) func(int) {
		c := testenv.Dial(t, f.addr)
		return func(round int) {
			for i := range 200 {
				c.Send(fmt.Sprintf("INCR n%d.%d", id, i%4))
			}
			for i := range 200 {
				c.Expect(":" + strconv.Itoa(round*50+i/4+1))
			}
		}
	}, func() {
		for range 8 {
			f.reload(aliases)
			f.reload(direct, "timeout: 9s")
		}
	})
	during(t, 4, func(t *testing.T, _ int) func(int) {
		c := testenv.Dial(t, f.addr)
		return func(int) {
			dialogue(t, c, "MSET k1 1 k2 2 k3 3 → +OK\nMGET k1 k2 → *2 ...\nMULTI → +OK\nINCR k → +QUEUED\nEXEC → *1 :...\nBLPOP @a @b 0.001 → *-1")
		}
	}, f.reshuffle)
	contains(t, f.logs.String(), `msg="placement has changed`, "remapped=3")
	equal(t, "errors", f.metric("errors_total"), 0)
}

func TestASubscriberMissesNothingWhileShardsChange(t *testing.T) {
	f := start(t)
	during(t, 3, func(t *testing.T, id int) func(int) {
		channel := []string{keyA, keyB, keyC}[id]
		sub, pub := testenv.Dial(t, f.addr), testenv.Dial(t, f.addr)
		sub.Want("SUBSCRIBE "+channel, "*3 ...")
		return func(round int) {
			pub.Want(fmt.Sprint("PUBLISH ", channel, " ", round), ":1")
			equal(t, "message", sub.Reply().At(2).String(), strconv.Itoa(round))
		}
	}, f.reshuffle)
}

func TestStatefulClientsFollowTheNewLayout(t *testing.T) {
	f := start(t, emulate)
	one, several, timed, reader, watcher, other := f.dial(), f.dial(), f.dial(), f.dial(), f.dial(), f.dial()
	tracker := f.dialTracking("")
	dialogue(t, tracker, "GET {@b}t → _")
	dialogue(t, watcher, "WATCH {@b}w → +OK")
	one.Send(abc("BLPOP {@b}1 0"))
	several.Send(abc("BLPOP {@a}2 {@b}2 0"))
	reader.Send(abc("XREAD BLOCK 0 STREAMS {@b}s $"))
	timed.Send(abc("BLPOP {@b}3 1.5"))
	f.awaitBlocked(4)
	// What the new owner already has was added, as far as the reader can tell, while it waited.
	dialogue(t, f.direct(2), "XADD {@b}s 1-1 f v → $3 1-1")

	f.reload([]string{f.shards[0].Addr, "", f.shards[2].Addr}, emulate, "pins: [{prefix: '"+keyB+"', shard: c}]")
	testenv.Eventually(t, "b has no links", func() bool {
		return infoField(f.direct(1), "blocked_clients") == "0" && f.metric("shard_links", `shard="b"`) == 0
	})
	dialogue(t, other, "RPUSH {@b}1 x → :1\nRPUSH {@b}2 y → :1")
	one.Expect(abc("*2 $6 {@b}1 $1 x"))
	several.Expect(abc("*2 $6 {@b}2 $1 y"))
	reader.Expect(abc("*1 *2 $6 {@b}s *1 *2 $3 1-1 ..."))
	timed.Expect("*-1")
	dialogue(t, watcher, "MULTI → +OK\nEXEC → *-1")
	dialogue(t, tracker, "→ "+invalidateAll+"\nGET {@b}t → _")
	dialogue(t, other, "SET {@b}t 1 → +OK")
	tracker.Expect(invalidation(abc("{@b}t")))
}

func TestABadConfigurationChangesNothing(t *testing.T) {
	f := start(t)
	c, one, free := f.dial(), addrsOf(f.shards[:1]), testenv.FreeAddr(t)
	dialogue(t, c, "SET @b 1 → +OK")
	pool := func(name, listen string) string {
		return fmt.Sprintf("  %s: {listen: %q, shards: [%q]}\n", name, listen, one[0])
	}
	for text, want := range map[string]string{
		configText(one, "timout: 1s"):                         `did you mean "timeout"`,
		configText(one, "/workers: 7"):                        "cannot change without a restart",
		configText(one) + pool("q", free) + pool("r", f.addr): "address already in use",
	} {
		contains(t, fmt.Sprint(f.reloadFrom(text)), want)
	}
	dialogue(t, c, "GET @b → $1 1")
	equal(t, "the refused pool listens", localshard.Listening(free)(nil), false)
	equal(t, "refusals", f.metric("reloads_total", `result="refused"`), 3)
	contains(t, f.logs.String(), "reload refused; nothing has changed")
}

func TestPoolsListenersUsersAndLimitsReload(t *testing.T) {
	f := start(t, "users: [{password: one}, {name: gone, password: x}, {name: demoted, password: x}]")
	all, moved, extra := addrsOf(f.shards), testenv.FreeAddr(t), testenv.FreeAddr(t)
	kept, gone, demoted := f.dial(), f.dial(), f.dial()
	kept.Want("AUTH one", "+OK")
	dialogue(t, gone, "AUTH gone x → +OK\nBLPOP k 0")
	dialogue(t, demoted, "AUTH demoted x → +OK\nMULTI → +OK\nSET k v → +QUEUED")
	f.awaitMetric(1, "blocked_clients")

	next := configText(all[:2], "listen: "+moved, "allow: [config set]", "users: [{password: two}, {name: demoted, password: x, read_only: true}]")
	testenv.Check(t, f.reloadFrom(next+fmt.Sprintf("  q: {listen: %q, shards: [%q]}\n", extra, all[0])))
	kept.Want("CONFIG SET hz 10", "+OK")
	gone.Expect("-UNBLOCKED ...")
	gone.ExpectClosed()
	dialogue(t, demoted, "EXEC → -EXECABORT ...\nSET k v → -NOPERM ...")
	dialogue(t, testenv.Dial(t, moved), "AUTH one → -WRONGPASS ...\nAUTH two → +OK")
	equal(t, "the old address listens", localshard.Listening(f.addr)(nil), false)

	visitor := testenv.Dial(t, extra)
	visitor.Want("GET k", "$-1")
	testenv.Check(t, f.reloadFrom("limits: {clients: 1}\n"+next))
	visitor.ExpectClosed()
	testenv.Dial(t, moved).Expect("-ERR max number of clients reached")
	kept.Want("PING", "+PONG")
}

// Kubernetes updates a mounted file by swapping a symlink to its directory.
func TestTheBinaryReloadsOnSIGHUPAndOnASwappedSymlink(t *testing.T) {
	addr, shard, dir := testenv.FreeAddr(t), testenv.StartRedis(t).Addr, t.TempDir()
	publish := func(password string) {
		version := filepath.Dir(writeFile(t, configText([]string{shard}, "listen: "+addr, "users: [{password_file: password}]")))
		testenv.Check(t, os.WriteFile(filepath.Join(version, "password"), []byte(password+"\r\n"), 0o600))
		testenv.Check(t, os.Symlink(version, filepath.Join(dir, "next")))
		testenv.Check(t, os.Rename(filepath.Join(dir, "next"), filepath.Join(dir, "data")))
	}
	for _, flag := range []string{"--watch", "--watch=false"} {
		publish("one")
		process := startBinary(t, ringproxy(t, "-c", filepath.Join(dir, "data", "ringproxy.yaml"), "--log-format", "json", flag), addr)
		c := testenv.Dial(t, addr)
		c.Want("AUTH one", "+OK")
		if publish("two"); strings.HasSuffix(flag, "false") {
			testenv.Check(t, process.Signal(syscall.SIGHUP))
		}
		awaitReply(t, c, "AUTH two", "+OK")
		testenv.Check(t, process.Signal(syscall.SIGTERM))
		equal(t, "exit status", process.Wait(), 0)
		equal(t, "reloads", strings.Count(process.Output(), `"msg":"reloaded"`), 1)
	}
}
