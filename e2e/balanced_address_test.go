//go:build unix

package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

// countConnections counts those that a server gets from now on.
func countConnections(t *testing.T, server *testenv.Server) func() int {
	c := dialAdmin(t, server)
	total := func() (n int) {
		_, err := fmt.Sscan(infoField(c, "total_connections_received"), &n)
		testenv.Check(t, err)
		return n
	}
	before := total()
	return func() int { return total() - before }
}

// So it is with a service whose masters copy each other's writes.
func TestAnAddressThatLeadsToSeveralMastersByTurnsCostsNoRequest(t *testing.T) {
	t.Parallel()
	shards := startShards(t, 2)
	f := startAt(t, []string{startWire(t, addrsOf(shards)...).addr}, "address_check: 100ms")
	c, blocked, looked := f.dial(), f.dial(), countConnections(t, shards[0])
	blocked.Send("BLPOP jobs 0")
	testenv.Eventually(t, "the address has been looked at often", func() bool {
		c.Want("INCR n", ":...")
		return looked() > 10
	})
	equal(t, "errors", f.metric("errors_total"), 0)
}

func TestLinksFollowAnAddressThatSettlesAfterLeadingToSeveralMasters(t *testing.T) {
	t.Parallel()
	sideBySide(t, map[string]int{"on the first": 0, "on the other": 1}, func(t *testing.T, final int) {
		shards := startShards(t, 2)
		w := startWire(t, shards[0].Addr)
		f := startAt(t, []string{w.addr}, "address_check: 2s") // at which 40 looks take longer than a test waits
		f.awaitMetric(1, "shard_up")
		var clients []*testenv.Conn
		w.pointAt(addrsOf(shards)...)
		testenv.Eventually(t, "links have reached both servers", func() bool {
			c := f.dial()
			dialogue(t, c, fmt.Sprint("SELECT ", len(clients)%16, " → +OK\nINCR n → :..."))
			clients = append(clients, c)
			return infoField(dialAdmin(t, shards[0]), "rdb_changes_since_last_save") != "0" && infoField(dialAdmin(t, shards[1]), "rdb_changes_since_last_save") != "0"
		})
		w.pointAt(shards[final].Addr)
		direct := dialAdmin(t, shards[final])
		for db, c := range clients {
			dialogue(t, direct, fmt.Sprint("SELECT ", db%16, " → +OK\nSET where final → +OK"))
			awaitReply(t, c, "GET where", "$5 final")
		}
	})
}

// A client's id at one server means nobody, or somebody else, at another.
func TestAWaitEndsThoughTheSharedLinkHasReachedAnotherServer(t *testing.T) {
	t.Parallel()
	shards := startShards(t, 2)
	w := startWire(t, shards[0].Addr)
	f := startAt(t, []string{w.addr}, "/workers: 1", "address_check: 100ms")
	admin, looked := f.dial(), countConnections(t, shards[1])
	clients := map[string]*testenv.Conn{}
	for db := range 12 { // each database has its own shared link
		c := f.dial()
		c.Want(fmt.Sprint("SELECT ", db), "+OK")
		clients[c.Do("CLIENT", "ID").String()] = c
	}
	block := func() {
		for _, c := range clients {
			c.Send("BLPOP jobs 0")
		}
		f.awaitBlocked(len(clients))
	}
	unblock := func() (lost int) {
		for id, c := range clients {
			admin.Want("CLIENT UNBLOCK "+id+" ERROR", ":1")
			if reply := c.Reply(); reply.HasCode("SHARDLOST") {
				lost++
			} else if !reply.HasCode("UNBLOCKED") {
				t.Errorf("got %q", reply)
			}
		}
		return lost
	}

	block()
	w.pointAt(addrsOf(shards)...)
	unblock()

	testenv.Eventually(t, "the proxy knows of both servers", func() bool { return looked() > 2*len(clients) })
	block()
	equal(t, "waits that lost their link", unblock(), 0)
}

func TestTrackingIsNotRedirectedToAListenerAtAnotherServer(t *testing.T) {
	t.Parallel()
	shards := startShards(t, 2)
	f := startAt(t, []string{startWire(t, addrsOf(shards)...).addr}, "/workers: 1")
	testenv.Eventually(t, "a client's two links have reached two servers", func() bool {
		c, target := f.dial(), f.dial()
		defer func() { _, _ = c.Close(), target.Close() }()
		id := target.Do("CLIENT", "ID").String()
		target.Want("SUBSCRIBE __redis__:invalidate", "*3 $9 subscribe ...")
		if reply := c.Do("CLIENT", "TRACKING", "ON", "REDIRECT", id); reply.IsError() {
			if !strings.Contains(reply.String(), "several servers") {
				t.Fatalf("got %q", reply)
			}
			return true
		}
		dialogue(t, c, "SET k v → +OK\nGET k → $1 v\nDEL k → :1")
		target.Expect(redirectedKey("k"))
		return false
	})
}
