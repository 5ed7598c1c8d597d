//go:build unix

package e2e

import (
	"encoding/json"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/admin"
	"github.com/ringproxy/ringproxy/internal/localshard"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

// A node is the binary, with a file and addresses that outlast it.
type node struct {
	*localshard.Process
	t                 *testing.T
	addr, admin, file string
	settings          []string
}

func startNode(t *testing.T, shards []string, settings ...string) *node {
	n := &node{t: t, addr: testenv.FreeAddr(t), admin: testenv.FreeAddr(t), file: writeFile(t, "")}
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
	n.Process = startBinary(n.t, ringproxy(n.t, "-c", n.file, "--admin", n.admin), n.admin)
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

func (n *node) awaitPhase(phase metrics.Phase) {
	n.t.Helper()
	testenv.Eventually(n.t, "the migration is "+string(phase), func() bool { return n.status().Migration.Phase == phase })
}

func (n *node) awaitSweep(keys int64) {
	n.t.Helper()
	testenv.Eventually(n.t, "the sweep has moved some keys", func() bool { return n.status().Migration.Moved >= keys })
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

func TestAKilledProxyCarriesOnWithTheSameFile(t *testing.T) {
	shards := startDigestible(t, 4)
	three, four := addrsOf(shards[:3]), addrsOf(shards)
	n := startNode(t, three)
	data := newDataset(t, n.addr, shards)
	equal(t, "errors", loadNodes(t, []*node{n}, func() {
		n.reload(four, migrateFrom(three, "keys_per_second: 300"))
		for range 3 {
			n.awaitSweep(40)
			n.Kill()
			n.restart()
		}
		n.awaitPhase(metrics.Done)
	}), 0)
	data.check(t, layoutOf(t, four))
}

// startEtcd also returns the setting that makes a proxy use it.
func startEtcd(t *testing.T) (*localshard.Process, string) {
	testenv.Need(t, "etcd")
	addr, peer := testenv.FreeAddr(t), "http://"+testenv.FreeAddr(t)
	return startBinary(t, exec.CommandContext(t.Context(), "etcd", "--data-dir", t.TempDir(), "--listen-client-urls", "http://"+addr,
		"--advertise-client-urls", "http://"+addr, "--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer,
		"--initial-cluster", "default="+peer), addr), "/etcd: {endpoints: ['" + addr + "'], lease: 2s}"
}

func startFleet(t *testing.T, size int, shards []string, etcd string) (nodes []*node) {
	if testing.Short() {
		t.Skip("it waits for leases")
	}
	for range size {
		nodes = append(nodes, startNode(t, shards, etcd))
		nodes[len(nodes)-1].awaitReady(true)
	}
	return nodes
}

func TestAFleetMigratesThoughOneProxyDiesAndOneIsPaused(t *testing.T) {
	_, etcd := startEtcd(t)
	shards := startDigestible(t, 4)
	three, four := addrsOf(shards[:3]), addrsOf(shards)
	nodes := startFleet(t, 3, three, etcd)
	data, plan := newDataset(t, nodes[0].addr, shards), migrateFrom(three, "keys_per_second: 100")
	loadNodes(t, nodes, func() {
		nodes[0].reload(four, plan)
		time.Sleep(time.Second)
		nodes[1].reload(four, plan)
		time.Sleep(3 * time.Second) // in which the two would have begun
		equal(t, "the phase while one has the old file", nodes[0].status().Migration.Phase, metrics.Waiting)
		testenv.Dial(t, four[3]).Want("DBSIZE", ":0")

		testenv.Check(t, nodes[2].Signal(syscall.SIGSTOP))
		nodes[0].awaitSweep(30)
		testenv.Check(t, nodes[2].Signal(syscall.SIGCONT))
		testenv.Eventually(t, "the third knows that it is outdated", func() bool { return strings.Contains(nodes[2].status().Problem, "serves no key") })
		testenv.Dial(t, nodes[2].addr).Want("GET d0", "-SHARDDOWN...")
		nodes[2].reload(four, plan)
		nodes[2].awaitReady(true)

		sweeper := slices.IndexFunc(nodes, func(n *node) bool { return strings.Contains(n.Output(), "this proxy sweeps") })
		nodes[sweeper].Kill()
		nodes[1-sweeper].awaitPhase(metrics.Done)
		nodes[2].awaitPhase(metrics.Done)
		nodes[2].reload(four)
	})
	data.check(t, layoutOf(t, four))

	late := startNode(t, three, etcd)
	testenv.Eventually(t, "a proxy with the old file says so", func() bool { return strings.Contains(late.status().Problem, "serves no key") })
	testenv.Dial(t, late.addr).Want("GET d0", "-SHARDDOWN...")
}

func TestNoKeyInFlightAtAnotherProxySurvivesAFlush(t *testing.T) {
	_, etcd := startEtcd(t)
	shards := startDigestible(t, 4)
	three, four := addrsOf(shards[:3]), addrsOf(shards)
	nodes := startFleet(t, 2, four, etcd)
	data := newDataset(t, nodes[0].addr, shards)
	for _, n := range nodes {
		n.reload(three, migrateFrom(four, "keys_per_second: 100"))
	}
	nodes[0].awaitSweep(5)
	other := slices.IndexFunc(nodes, func(n *node) bool { return !strings.Contains(n.Output(), "this proxy sweeps") })
	testenv.Dial(t, nodes[other].addr).Want("FLUSHALL", "+OK")
	nodes[other].awaitPhase(metrics.Done)
	equal(t, "keys left", len(data.read(t)), 0)
}

func TestAFleetRollsBackAndOutlastsEtcdWithoutAnError(t *testing.T) {
	server, etcd := startEtcd(t)
	shards := startDigestible(t, 4)
	three, four := addrsOf(shards[:3]), addrsOf(shards)
	nodes := startFleet(t, 3, three, etcd)
	data := newDataset(t, nodes[0].addr, shards)
	equal(t, "errors", loadNodes(t, nodes, func() {
		testenv.Check(t, server.Signal(syscall.SIGSTOP))
		time.Sleep(4 * time.Second) // two leases
		testenv.Check(t, server.Signal(syscall.SIGCONT))
		for _, n := range nodes {
			n.reload(four, migrateFrom(three, "keys_per_second: 20"))
		}
		nodes[0].awaitSweep(5)
		for _, n := range nodes {
			n.reload(three, migrateFrom(four))
		}
		for _, n := range nodes {
			n.awaitPhase(metrics.Done)
		}
	}), 0)
	data.check(t, layoutOf(t, three))
}
