//go:build unix

package e2e

import (
	"strings"
	"syscall"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

// freeze stops a server's process. Its kernel still accepts connections and bytes.
func freeze(t testing.TB, server *testenv.Server) (resume func()) {
	process := server.Process
	testenv.Check(t, process.Signal(syscall.SIGSTOP))
	var status syscall.WaitStatus
	_, err := syscall.Wait4(process.PID(), &status, syscall.WUNTRACED, nil)
	testenv.Check(t, err)
	return func() { testenv.Check(t, process.Signal(syscall.SIGCONT)) }
}

func (f *fixture) pause(shard int) (resume func()) { return freeze(f.t, f.shards[shard]) }

// A server with the arguments slowToLoad takes a minute to load what bulkToLoad makes, and answers
// its clients meanwhile.
var slowToLoad = strings.Fields("--enable-debug-command yes --rdbcompression no --key-load-delay 10000 --loading-process-events-interval-bytes 1024")

const bulkToLoad = "DEBUG POPULATE 6000 bulk 1100"

// makeBusy leaves a script running on the first of two connections to a server.
func makeBusy(t *testing.T, c, watcher *testenv.Conn) {
	c.Want("CONFIG SET busy-reply-threshold 1", "+OK")
	c.Raw("EVAL 'while true do end' 0\n")
	awaitReply(t, watcher, "PING", "-BUSY")
}

// denying gives the arguments for a server whose default user lacks some commands or categories. The
// user admin has them all.
func denying(rules ...string) []string {
	return strings.Fields("--user admin on nopass ~* &* +@all --user default on nopass ~* &* +@all -" + strings.Join(rules, " -"))
}

func dialAdmin(t *testing.T, server *testenv.Server) *testenv.Conn {
	c := testenv.Dial(t, server.Addr)
	c.Do("AUTH", "admin", "any") // which fails where the default user is the only one
	return c
}
