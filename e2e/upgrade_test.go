//go:build unix

package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"github.com/ringproxy/ringproxy/internal/metrics/export"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

const (
	newBinary = "" // see node.binary
	// unhurried leaves the sweep of a dataset many seconds in which to be interrupted.
	unhurried = "keys_per_second: 20"
)

func oldBinary(t *testing.T) string {
	path := os.Getenv("TEST_OLD_BINARY")
	if path == "" {
		t.Skip("make test-upgrade builds the released binary, and names it in TEST_OLD_BINARY")
	}
	return path
}

// restartWith starts a node that has stopped, with the file that it has now.
func (n *node) restartWith(binary string) {
	n.t.Helper()
	n.t.Log("before a restart:\n", n.Output())
	n.binary = binary
	n.restart()
	n.awaitReady(true)
}

// stop lets a node leave its fleet, so that the others do not wait for its lease.
func (n *node) stop() {
	n.t.Helper()
	testenv.Check(n.t, n.Signal(syscall.SIGTERM))
	equal(n.t, "the exit status", n.Wait(), 0)
}

// awaitMidMove waits until more keys have moved, and wants some to be left.
func (n *node) awaitMidMove() {
	n.t.Helper()
	n.awaitPhase(export.Moving)
	n.awaitSweep(n.status().Migration.Moved + 20)
	equal(n.t, "the phase", n.status().Migration.Phase, export.Moving)
}

// A loneProxy serves three of four shards, and has filled them.
type loneProxy struct {
	*node
	three, four []string
	// change overwrites some keys that are to move and deletes others, so that a copy
	// which should have gone would show.
	change func()
	// check wants every key as it was last written, and only on its owner among the shards.
	check func(shards []string)
}

func startLoneRedis(t *testing.T, binary string) loneProxy {
	shards := startDigestible(t, 4)
	three, four := addrsOf(shards[:3]), addrsOf(shards)
	n := startNodeWith(t, binary, three)
	keys := keysThatMove(t, four, 20)
	written, deleted := keys[:10], strings.Join(keys[10:], " ")
	data := newDataset(t, n.addr, shards)
	n.dial().Want("MSET "+strings.Join(keys, " old ")+" old", "+OK")
	return loneProxy{
		node: n, three: three, four: four,
		change: func() {
			dialogue(t, n.dial(), "MSET "+strings.Join(written, " new ")+" new → +OK\nDEL "+deleted+" → :10")
		},
		check: func(shards []string) {
			data.check(t, layoutOf(t, shards))
			dialogue(t, n.dial(), "MGET "+strings.Join(written, " ")+" → *10"+strings.Repeat(" $3 new", 10)+"\nEXISTS "+deleted+" → :0")
		},
	}
}

func startLoneMemcached(t *testing.T, binary string) loneProxy {
	var four []string
	for range 4 {
		four = append(four, testenv.StartMemcached(t).Addr)
	}
	n := startNodeWith(t, binary, four[:3], memcached)
	keys, values := append(keysThatMove(t, four, 300), keyA, keyB, keyC), map[string]string{}
	set := func(key, value string) {
		values[key] = value
		equal(t, "set", exchange(t, n.addr, fmt.Sprintf("set %s 7 1000 %d|%s", key, len(value), value)), "STORED")
	}
	for _, key := range keys {
		set(key, "old-"+key)
	}
	return loneProxy{
		node: n, three: four[:3], four: four,
		change: func() {
			for pair := range slices.Chunk(keys[:20], 2) {
				set(pair[0], "new-"+pair[0])
				delete(values, pair[1])
				equal(t, "delete", exchange(t, n.addr, "delete "+pair[1]), "DELETED")
			}
		},
		check: func(shards []string) { checkItems(t, n.addr, shards, four, keys, values) },
	}
}

// checkItems wants each key that has a value to be on its owner alone, with the flags and
// lifetime that it was given, and the others to be nowhere.
func checkItems(t *testing.T, proxy string, shards, servers, keys []string, values map[string]string) {
	layout := layoutOf(t, shards)
	for _, key := range keys {
		want, owner := "EN", ""
		if value, ok := values[key]; ok {
			want, owner = fmt.Sprintf("VA %d f7|%s", len(value), value), shards[layout.Locate(0, []byte(key))]
		}
		for _, server := range servers {
			if reply := exchange(t, server, "mg "+key+" t"); server == owner {
				var ttl int
				_, err := fmt.Sscanf(reply, "HD t%d", &ttl)
				equal(t, "a kept lifetime in "+key+"'s "+reply, err == nil && ttl > 800 && ttl < 1010, true)
			} else {
				equal(t, "a copy of "+key+" on "+server, reply, "EN")
			}
		}
		equal(t, key, exchange(t, proxy, "mg "+key+" v f"), want)
	}
}

func forEachProtocol(t *testing.T, binary string, test func(*testing.T, loneProxy)) {
	t.Run("redis", func(t *testing.T) { test(t, startLoneRedis(t, binary)) })
	t.Run("memcached", func(t *testing.T) { test(t, startLoneMemcached(t, binary)) })
}

func (p loneProxy) dieInMidMove() {
	p.reload(p.four, migrateFrom(p.three, unhurried))
	p.awaitMidMove()
	p.change()
	p.Kill()
}

// finish takes the last steps of a migration to the shards.
func (p loneProxy) finish(shards []string) {
	p.awaitPhase(export.Done)
	p.check(shards)
	p.reload(shards)
	p.check(shards)
	equal(p.t, "the pool's problem", p.status().Problem, "")
}

func handOverInMidMove(t *testing.T, first, second string) {
	forEachProtocol(t, first, func(_ *testing.T, p loneProxy) {
		p.dieInMidMove()
		p.restartWith(second)
		p.awaitMidMove()
		p.reload(p.four, migrateFrom(p.three))
		p.finish(p.four)
	})
}

func TestUpgradeFinishesAMigrationThatTheOldBinaryBegan(t *testing.T) {
	handOverInMidMove(t, oldBinary(t), newBinary)
}

func TestUpgradeCanBeUndoneInMidMove(t *testing.T) {
	handOverInMidMove(t, newBinary, oldBinary(t))
}

func TestUpgradeRollsBackAMigrationThatTheOldBinaryBegan(t *testing.T) {
	old := oldBinary(t)
	t.Run("at the start", func(t *testing.T) {
		forEachProtocol(t, old, func(_ *testing.T, p loneProxy) {
			p.dieInMidMove()
			p.write(p.three, migrateFrom(p.four))
			p.restartWith(newBinary)
			p.finish(p.three)
		})
	})
	t.Run("by a reload", func(t *testing.T) {
		forEachProtocol(t, old, func(_ *testing.T, p loneProxy) {
			p.dieInMidMove()
			p.restartWith(newBinary)
			p.awaitMidMove()
			p.reload(p.three, migrateFrom(p.four))
			p.finish(p.three)
		})
	})
}

func TestUpgradeAcceptsAFinishedMigrationThatIsStillInTheFile(t *testing.T) {
	forEachProtocol(t, oldBinary(t), func(_ *testing.T, p loneProxy) {
		p.reload(p.four, migrateFrom(p.three))
		p.awaitPhase(export.Done)
		p.change()
		p.Kill()
		p.restartWith(newBinary)
		p.finish(p.four)
	})
}

// A mixedFleet is proxies of either binary, and their etcd.
type mixedFleet struct {
	t     *testing.T
	nodes []*node
	etcd  *clientv3.Client
}

func startMixedFleet(t *testing.T, binaries, shards []string) mixedFleet {
	addr := testenv.StartEtcd(t, "http").Addr
	etcd, err := clientv3.New(clientv3.Config{Endpoints: []string{addr}, Logger: zap.NewNop()})
	testenv.Check(t, err)
	t.Cleanup(func() { _ = etcd.Close() })
	f := mixedFleet{t: t, etcd: etcd}
	for _, binary := range binaries {
		n := startNodeWith(t, binary, shards, "/etcd: {endpoints: ['"+addr+"'], lease: 2s}")
		n.awaitReady(true)
		f.nodes = append(f.nodes, n)
	}
	return f
}

// sweeperTo returns the node that sweeps keys to a layout, if any does, and whether they
// have all arrived. No status says who sweeps, so it reads the records as the old binary does.
func (f mixedFleet) sweeperTo(fingerprint string) (sweeper *node, ended bool) {
	const prefix = "/ringproxy/p/"
	ctx, cancel := context.WithTimeout(f.t.Context(), testenv.Patience)
	defer cancel()
	records, err := f.etcd.Get(ctx, prefix, clientv3.WithPrefix())
	testenv.Check(f.t, err)
	var state struct{ To, Phase string }
	var sweeping int64
	proxies := map[int64]string{} // by lease
	for _, record := range records.Kvs {
		switch key := strings.TrimPrefix(string(record.Key), prefix); {
		case key == "state":
			testenv.Check(f.t, json.Unmarshal(record.Value, &state))
		case key == "sweeper":
			sweeping = record.Lease
		case strings.HasPrefix(key, "proxies/"):
			proxies[record.Lease] = string(record.Value)
		}
	}
	for _, n := range f.nodes {
		if state.To == fingerprint && state.Phase == "moving" && strings.Contains(proxies[sweeping], fmt.Sprintf("(pid %d)", n.PID())) {
			return n, false
		}
	}
	return nil, state.To == fingerprint && state.Phase == "stable"
}

// migrate gives a fleet of two a plan, and has the first sweep. Either may win the turn, so
// the second has a rate at which it gets nowhere, and is restarted if it wins.
func (f mixedFleet) migrate(to, from []string, rate string) {
	first, second, fingerprint := f.nodes[0], f.nodes[1], layoutOf(f.t, to).Fingerprint
	first.reload(to, migrateFrom(from, rate))
	second.reload(to, migrateFrom(from, crawling))
	stopped := false
	testenv.Eventually(f.t, "the first proxy sweeps", func() bool {
		sweeper, ended := f.sweeperTo(fingerprint)
		if sweeper == second && !stopped {
			second.stop()
			stopped = true
		}
		return sweeper == first || ended
	})
	if stopped {
		second.restartWith(second.binary)
	}
}

// finish waits for the end of a migration to the shards, and takes migrate_from out.
func (f mixedFleet) finish(shards []string) {
	f.awaitDone()
	for _, n := range f.nodes {
		n.reload(shards)
	}
}

func (f mixedFleet) awaitDone() {
	for _, n := range f.nodes {
		n.awaitPhase(export.Done)
	}
}

func TestUpgradeLetsOldAndNewProxiesMigrateAndRollBackTogether(t *testing.T) {
	old := oldBinary(t)
	for name, binaries := range map[string][]string{"the old sweeps": {old, newBinary}, "the new sweeps": {newBinary, old}} {
		t.Run(name, func(t *testing.T) {
			shards := startDigestible(t, 4)
			three, four := addrsOf(shards[:3]), addrsOf(shards)
			f := startMixedFleet(t, binaries, three)
			data := newDataset(t, f.nodes[0].addr, shards)
			complete := func(to, from []string) {
				f.migrate(to, from, "keys_per_second: 300")
				f.awaitDone()
				data.check(t, layoutOf(t, to))
			}
			loadNodes(t, f.nodes, func() {
				f.migrate(four, three, unhurried)
				f.nodes[0].awaitMidMove()
				// Keys go on moving forward, at the rollback's rate, until the rollback starts.
				f.migrate(three, four, unhurried)
				equal(t, "the new shard is short of its quarter", keysOn(t, shards[3]) < len(data.keys)/5, true)
				complete(three, four)
				complete(four, three)
				complete(three, four)
				f.finish(three)
			})
			data.check(t, layoutOf(t, three))
			// The second gives errors while it starts.
			equal(t, "errors from the proxy that ran throughout", f.nodes[0].status().Errors, 0)
		})
	}
}

func TestUpgradeRollsThroughAFleetInMidMove(t *testing.T) {
	old, shards := oldBinary(t), startDigestible(t, 4)
	three, four := addrsOf(shards[:3]), addrsOf(shards)
	f := startMixedFleet(t, []string{old, old, old}, three)
	nodes, data := f.nodes, newDataset(t, f.nodes[0].addr, shards)
	loadNodes(t, nodes, func() {
		for _, n := range nodes {
			n.reload(four, migrateFrom(three, "keys_per_second: 10"))
		}
		nodes[0].awaitMidMove()
		for _, n := range nodes {
			n.stop()
			n.restartWith(newBinary)
			n.awaitPhase(export.Moving)
			held := keysOn(t, shards[3])
			testenv.Eventually(t, "more keys have moved", func() bool { return keysOn(t, shards[3]) >= held+10 })
		}
		for _, n := range nodes {
			n.reload(four, migrateFrom(three))
		}
		f.finish(four)
	})
	data.check(t, layoutOf(t, four))
}

// keysOn counts a shard's part of the dataset. Unlike the count in the status, it does not
// start again with each sweeper.
func keysOn(t *testing.T, shard *testenv.Server) (n int) {
	c := testenv.Dial(t, shard.Addr)
	defer c.Close()
	for _, db := range datasetDBs {
		c.Want(fmt.Sprint("SELECT ", db), "+OK")
		for range c.Do("KEYS", "d*").All() {
			n++
		}
	}
	return n
}
