//go:build unix

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/fleet"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

const (
	recordLibrary = "ringproxy_record"
	recordItem    = "ringproxy:migration:record"
	shortLease    = 2 * time.Second // as startEtcd sets it
)

func TestAMemcachedPoolCarriesOnAfterEvictionsAndARestartOfTheProxy(t *testing.T) {
	t.Parallel()
	two := []string{testenv.StartMemcached(t, "-m", "4").Addr, testenv.StartMemcached(t, "-m", "4").Addr}
	n := startNode(t, two[:1], memcached)
	n.reload(two, migrateFrom(two[:1]))
	n.awaitPhase("done")
	storeItems(t, n.addr, numberedKeys("filler", 120_000), strings.Repeat("v", 60))
	for _, addr := range two {
		equal(t, "a shard has evicted nothing", strings.Contains(exchange(t, addr, "stats"), "STAT evictions 0|"), false)
	}
	key := keysThatMove(t, two, 1)[0]
	storeItems(t, n.addr, []string{key}, strings.Repeat("v", 60))
	n.Kill()
	n.restart()
	equal(t, "the item", exchange(t, n.addr, "mg "+key+" s"), "HD s60")
	n.awaitPhase("done")
}

func TestARecordThatIsRemovedFromRedisIsPutBack(t *testing.T) {
	t.Parallel()
	sideBySide(t, map[string]string{"in mid-move": crawling, "after the end": gently}, func(t *testing.T, rate string) {
		two := addrsOf(startShards(t, 2))
		n, keys := startNode(t, two[:1]), keysThatMove(t, two, 200)
		setEach(n.dial(), keys, "v")
		if n.reload(two, migrateFrom(two[:1], rate)); rate == gently {
			n.awaitPhase("done")
		}
		wantEach(t, n.dial(), keys[:50], "v")
		for _, addr := range two {
			testenv.Dial(t, addr).Want("FUNCTION FLUSH", "+OK")
		}
		for _, addr := range two {
			awaitReply(t, testenv.Dial(t, addr), "FUNCTION LIST LIBRARYNAME "+recordLibrary, "*1")
		}
		n.Kill()
		n.restart()
		wantEach(t, n.dial(), keys, "v")
	})
}

func TestARecordThatIsRemovedFromMemcachedIsPutBack(t *testing.T) {
	t.Parallel()
	sideBySide(t, map[string]string{"deleted": "delete " + recordItem, "flushed": "flush_all"}, func(t *testing.T, removal string) {
		two := []string{testenv.StartMemcached(t).Addr, testenv.StartMemcached(t).Addr}
		n, keys := startNode(t, two[:1], memcached), keysThatMove(t, two, 20)
		n.reload(two, migrateFrom(two[:1]))
		n.awaitPhase("done")
		for _, addr := range two {
			exchange(t, addr, removal)
		}
		for _, addr := range two {
			testenv.Eventually(t, "the record is back", func() bool { return exchange(t, addr, "mg "+recordItem) == "HD" })
		}
		storeItems(t, n.addr, keys, "v")
		n.Kill()
		n.restart()
		equal(t, "items served", countItems(t, n.addr, keys), len(keys))
	})
}

// copyEtcd needs no pause: a fleet at rest writes nothing, and etcd mends a torn last entry.
func copyEtcd(t *testing.T, e *testenv.Etcd, dir string) {
	testenv.Check(t, os.CopyFS(filepath.Join(dir, "member"), os.DirFS(filepath.Join(e.Dir, "member"))))
}

func stateIn(t *testing.T, e *testenv.Etcd) string {
	client, err := fleet.Connect(config.Etcd{Endpoints: []string{e.Addr}, Lease: testenv.Patience})
	testenv.Check(t, err)
	defer func() { testenv.Check(t, client.Close()) }()
	res, err := client.Get(t.Context(), "/ringproxy/p/state")
	if testenv.Check(t, err); len(res.Kvs) == 0 {
		return ""
	}
	return string(res.Kvs[0].Value)
}

func TestAnEarlierCopyOfEtcdSendsNoProxyBack(t *testing.T) { loseEtcdsMemory(t, true) }

func TestAnEmptiedEtcdSendsNoProxyBack(t *testing.T) { loseEtcdsMemory(t, false) }

func loseEtcdsMemory(t *testing.T, fromCopy bool) {
	if testing.Short() {
		t.Skip("it waits for leases")
	}
	t.Parallel()
	type variant struct{ planRemoved, restarted bool }
	sideBySide(t, map[string]variant{
		"with migrate_from":                   {},
		"with migrate_from, and a restart":    {restarted: true},
		"without migrate_from":                {planRemoved: true},
		"without migrate_from, and a restart": {planRemoved: true, restarted: true},
	}, func(t *testing.T, tc variant) {
		etcd, two, folder := testenv.StartEtcd(t, "http"), addrsOf(startShards(t, 2)), t.TempDir()
		nodes, keys := startFleet(t, 2, two[:1], fmt.Sprintf("/etcd: {endpoints: [%q], lease: %v}", etcd.Addr, shortLease)), numberedKeys("k", 100)
		clients := []*redialer{{t: t, addr: nodes[0].addr}, {t: t, addr: nodes[1].addr}}
		for _, key := range keys {
			clients[0].insist("SET", key, "0")
		}
		if fromCopy {
			copyEtcd(t, etcd, folder)
		}
		for _, n := range nodes {
			n.reload(two, migrateFrom(two[:1]))
		}
		for _, n := range nodes {
			if n.awaitPhase("done"); tc.planRemoved {
				n.reload(two)
			}
		}
		layout := nodes[0].status().Fingerprint
		contains(t, stateIn(t, etcd), layout)

		etcd.Kill()
		for i := 0; tc.restarted && i < len(nodes); i++ {
			nodes[i].Kill()
			nodes[i].restart()
		}
		etcd.StartFrom(folder)
		round := 0
		rewrite := func() {
			for i, key := range keys {
				equal(t, "the value of "+key, clients[i%2].insist("GET", key).String(), fmt.Sprint(round))
				clients[(i+round)%2].insist("SET", key, fmt.Sprint(round+1))
			}
			round++
		}
		testenv.Eventually(t, "etcd has the layout in use again", func() bool { rewrite(); return strings.Contains(stateIn(t, etcd), layout) })
		throughout(shortLease, rewrite)
		equal(t, "conflicts", safetyAt(t, nodes[0].admin).Conflicts, 0)
	})
}

// throughout checks again and again that something stays true while a lease runs out.
func throughout(length time.Duration, check func()) {
	for began := time.Now(); time.Since(began) < length; time.Sleep(50 * time.Millisecond) {
		check()
	}
}

func TestWithoutEtcdAndTheFirstShardAFleetServesTheOthers(t *testing.T) {
	t.Parallel()
	type variant struct {
		protocol string
		signal   syscall.Signal
		migrated bool
	}
	sideBySide(t, map[string]variant{
		"paused":                    {protocol: "protocol: redis", signal: syscall.SIGSTOP},
		"killed":                    {protocol: "protocol: redis", signal: syscall.SIGKILL},
		"paused, with migrate_from": {protocol: "protocol: redis", signal: syscall.SIGSTOP, migrated: true},
		"paused, on memcached":      {protocol: memcached, signal: syscall.SIGSTOP},
	}, func(t *testing.T, tc variant) {
		server, etcd := startEtcd(t)
		a := shardStarters[tc.protocol](t)
		two := []string{a.Addr, shardStarters[tc.protocol](t).Addr}
		n := startFleet(t, 1, map[bool][]string{false: two, true: two[:1]}[tc.migrated], tc.protocol, etcd)[0]
		if tc.migrated {
			n.reload(two, migrateFrom(two[:1]))
			n.awaitPhase("done")
		}
		miss := map[bool]string{false: "$-1", true: "END"}[tc.protocol == memcached]
		equal(t, "a key of the healthy shard", exchange(t, n.addr, "get @b"), miss)

		server.Kill()
		testenv.Check(t, a.Signal(tc.signal))
		throughout(2*shortLease, func() { equal(t, "a key of the healthy shard", exchange(t, n.addr, "get @b"), miss) })
		if tc.signal == syscall.SIGKILL {
			a.Restart()
		}
		testenv.Check(t, a.Signal(syscall.SIGCONT))
		testenv.Eventually(t, "the first shard is served again", func() bool { return exchange(t, n.addr, "get @a") == miss })
	})
}
