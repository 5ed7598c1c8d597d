//go:build unix

package e2e

import (
	"cmp"
	"encoding/json"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/admin"
	"github.com/ringproxy/ringproxy/internal/localshard"
	"github.com/ringproxy/ringproxy/internal/metrics/export"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

// A node is the binary, with a file and addresses that outlast it.
type node struct {
	*localshard.Process
	t                 *testing.T
	addr, admin, file string
	settings          []string
	binary            string // empty for the one built from this tree
}

func startNode(t *testing.T, shards []string, settings ...string) *node {
	return startNodeWith(t, "", shards, settings...)
}

func startNodeWith(t *testing.T, binary string, shards []string, settings ...string) *node {
	n := &node{t: t, addr: testenv.FreeAddr(t), admin: testenv.FreeAddr(t), file: writeFile(t, ""), binary: binary}
	n.settings = append(slices.Clone(settings), "listen: "+n.addr)
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(n.Output())
		}
	})
	n.write(shards)
	n.restart()
	return n
}

func (n *node) write(shards []string, settings ...string) {
	testenv.Check(n.t, os.WriteFile(n.file, []byte(configText(shards, append(settings, n.settings...)...)), 0o600))
}

func (n *node) restart() {
	cmd := ringproxy(n.t, "-c", n.file, "--admin", n.admin)
	cmd.Path = cmp.Or(n.binary, cmd.Path)
	n.Process = startBinary(n.t, cmd, n.admin)
}

func (n *node) reload(shards []string, settings ...string) {
	n.t.Helper()
	before := strings.Count(n.Output(), "reloaded")
	n.write(shards, settings...)
	testenv.Check(n.t, n.Signal(syscall.SIGHUP))
	testenv.Eventually(n.t, "it has reloaded", func() bool { return strings.Count(n.Output(), "reloaded") > before })
}

func (n *node) status() admin.PoolStatus {
	var status admin.Status
	_, body := httpGet(n.t, "http://"+n.admin+"/api/status")
	testenv.Check(n.t, json.Unmarshal([]byte(body), &status))
	return status.Pools[0]
}

func (n *node) dial() *testenv.Conn {
	n.t.Helper()
	return testenv.Dial(n.t, n.addr)
}

func (n *node) awaitPhase(phase export.Phase) {
	n.t.Helper()
	testenv.Eventually(n.t, "the migration is "+string(phase), func() bool { m := n.status().Migration; return m != nil && m.Phase == phase })
}

func (n *node) awaitSweep(keys int64) {
	n.t.Helper()
	testenv.Eventually(n.t, "the sweep has moved some keys", func() bool { m := n.status().Migration; return m != nil && m.Moved >= keys })
}

func (n *node) awaitReady(want bool) {
	n.t.Helper()
	testenv.Eventually(n.t, "/readyz has changed", func() bool {
		status, _ := httpGet(n.t, "http://"+n.admin+"/readyz")
		return (status == http.StatusOK) == want
	})
}

// loadNodes is underLoad for proxies that may die. It returns how many requests failed.
func loadNodes(t *testing.T, nodes []*node, event func()) int64 {
	var failed atomic.Int64
	h := &history{began: time.Now(), mortal: true}
	during(t, 6, func(t *testing.T, id int) func(int) {
		var c *testenv.Conn
		random := rand.New(rand.NewPCG(2, uint64(id)))
		return func(i int) {
			if time.Sleep(3 * time.Millisecond); c == nil {
				if nc, err := new(net.Dialer).DialContext(t.Context(), "tcp", nodes[id%len(nodes)].addr); err == nil {
					c = testenv.Wrap(t, nc)
				}
			} else if n := h.round(t, c, random, id, i, "SHARD"); n == hungUp {
				c = nil
			} else {
				failed.Add(int64(n))
			}
		}
	}, event)
	h.check(t)
	return failed.Load()
}
