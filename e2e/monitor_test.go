//go:build unix

package e2e

import (
	"regexp"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

func TestMonitorShowsWhatRedisWould(t *testing.T) {
	watch := func(addr string) (lines []string) {
		monitor, c := testenv.Dial(t, addr), testenv.Dial(t, addr)
		dialogue(t, monitor, "AUTH s3cr3t → +OK\nMONITOR → +OK\nMONITOR")
		for _, command := range [][]string{
			{"GET", "denied"}, {"AUTH", "s3cr3t"}, {"AUTH", "default", "s3cr3t"}, {"HELLO", "2", "AUTH", "default", "s3cr3t", "SETNAME", "auth"},
			{"set", keyA, "a \"b\"\\\r\n\t\x00\xffé"}, {"MGET", keyA, keyB}, {"NOPE"}, {"GET"}, {"CONFIG", "GET", "save"}, {"CONFIG", "SET", "masterauth", "s3cr3t"},
			{"SELECT", "2"}, {"MULTI"}, {"INCR", keyB}, {"DISCARD"}, {"MULTI"}, {"INCR", keyC}, {"EXEC"}, {"ECHO", "end"},
		} {
			c.Do(command...)
		}
		stamp := regexp.MustCompile(`^\d{10}\.\d{6} `)
		for len(lines) == 0 || !strings.HasSuffix(lines[len(lines)-1], `"end"`) {
			line := stamp.ReplaceAllString(monitor.Reply().String(), "")
			lines = append(lines, strings.ReplaceAll(line, c.LocalAddr().String(), "client"))
		}
		dialogue(t, monitor, "GET k → -ERR Replica can't interact with the keyspace\nRESET → +RESET")
		c.Do("PING")
		monitor.Want("AUTH s3cr3t", "+OK")
		return lines
	}
	want := watch(testenv.StartRedis(t, "--requirepass", "s3cr3t").Addr)
	equal(t, "the lines", strings.Join(watch(start(t, "users: [{password: s3cr3t}]").addr), "\n"), strings.Join(want, "\n"))
}

func TestAMonitorThatDoesNotReadIsDroppedAlone(t *testing.T) {
	t.Parallel()
	f := start(t, "limits: {client_messages: 1MiB}")
	monitor, c := f.dial(), f.dial()
	monitor.Want("MONITOR", "+OK")
	contains(t, c.Do("CLIENT", "LIST").String(), "flags=O ")
	testenv.Eventually(t, "it is dropped", func() bool {
		equal(t, "SET", c.Do("SET", "k", strings.Repeat("v", 256<<10)).String(), "OK")
		return f.metric("clients_dropped_total", `reason="client_messages"`) == 1
	})
}

func TestAReadOnlyUserCannotMonitor(t *testing.T) {
	const users = "users: [{password: pw}, {name: viewer, password: pw, read_only: true}, {name: ops, password: pw"
	f := start(t, users+"}]")
	dialogue(t, f.dial(), "AUTH viewer pw → +OK\nMONITOR → -NOPERM ...")
	switched, demoted, c := f.dial(), f.dial(), f.dial()
	c.Want("AUTH pw", "+OK")
	dialogue(t, switched, "AUTH pw → +OK\nMONITOR → +OK\nAUTH viewer pw → +OK")
	dialogue(t, demoted, "AUTH ops pw → +OK\nMONITOR → +OK")
	f.reload(addrsOf(f.shards), users+", read_only: true}]")
	c.Want("SET k v", "+OK")
	for _, former := range []*testenv.Conn{switched, demoted} {
		former.Want("GET k", "$1 v")
	}
}
