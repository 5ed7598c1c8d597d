//go:build unix

package e2e

import (
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/ringproxy/ringproxy/internal/testenv"
	"github.com/ringproxy/ringproxy/internal/topology"
)

func (s *reshardSoak) rollBack() {
	s.note("rollback", "")
	s.from, s.to = s.to, s.from
	s.plan(100)
}

func (s *reshardSoak) killProxy() {
	n := s.nodes[s.random.IntN(len(s.nodes))]
	s.note("proxy kill", n.addr)
	n.Kill()
	if output := n.Output(); strings.Contains(output, "internal error") {
		s.t.Fatal("the proxy panicked:\n" + output)
	}
	n.restart()
	s.awaitHealth()
}

// pick chooses a shard with an append-only file. The only one in the role may have Sentinels instead.
func (s *reshardSoak) pick(role string) (shard int, ok bool) {
	shards := s.shardsWhere(func(i int) bool { return s.servers[i] != nil && s.role(i) == role })
	if len(shards) == 0 {
		return 0, false
	}
	return shards[s.random.IntN(len(shards))], true
}

func (s *reshardSoak) restart(role string) {
	if i, ok := s.pick(role); ok {
		s.note("restart of a "+role, shardName(i))
		s.servers[i].Kill()
		s.linger()
		s.servers[i].Restart()
		s.awaitHealth()
	}
}

// owns reports which keys any of the layouts gives to a shard.
func (s *reshardSoak) owns(shard int, layouts ...[]string) func(key string) bool {
	var placements []*topology.Layout
	for _, addrs := range layouts {
		placements = append(placements, layoutOf(s.t, addrs, s.nodes[0].settings...))
	}
	return func(key string) bool {
		return slices.ContainsFunc(placements, func(l *topology.Layout) bool { return l.Shards[l.Locate(0, []byte(key))].Name == shardName(shard) })
	}
}

// restartFromEarlierData takes a source back in time. Keys that stay on it are only read
// meanwhile, so Redis loses nothing, and keys that leave it are written, so it brings back
// stale copies. Nothing is deleted, since in a fleet such a key may return.
func (s *reshardSoak) restartFromEarlierData() {
	i, ok := s.pick("source")
	if !ok {
		return
	}
	s.note("restart of a source from earlier data", shardName(i))
	s.ledger.restrain(restraint{writesTo: s.owns(i, s.to), deletes: true})
	defer s.ledger.restrain(restraint{})
	earlier, answered := s.t.TempDir(), s.ledger.answered.Load()
	testenv.Check(s.t, os.CopyFS(earlier, os.DirFS(s.dirs[i]))) // Redis drops a last command that is cut short
	testenv.Eventually(s.t, "clients have gone on", func() bool { return s.ledger.answered.Load() > answered+500 || s.t.Failed() })
	s.servers[i].Kill()
	testenv.Check(s.t, os.RemoveAll(s.dirs[i]))
	testenv.Check(s.t, os.CopyFS(s.dirs[i], os.DirFS(earlier)))
	s.servers[i].Restart()
	s.awaitHealth()
}

// failOver changes a shard's master. Redis loses what the earlier master takes after its
// replica is promoted, so the shard's keys are only read meanwhile. Reads and the sweep
// still move them, and that must lose nothing.
func (s *reshardSoak) failOver() {
	t, r := s.t, s.watched
	if s.role(watchedShard) == "" {
		s.deck = append(s.deck, s.failOver) // for when it is in the pool again
		return
	}
	s.note("failover of a "+s.role(watchedShard), shardName(watchedShard))
	s.ledger.restrain(restraint{writesTo: s.owns(watchedShard, s.from, s.to)})
	defer s.ledger.restrain(restraint{})
	offset := func(server *testenv.Server) int {
		c := testenv.Dial(t, server.Addr)
		defer c.Close()
		n, err := strconv.Atoi(infoField(c, "master_repl_offset"))
		testenv.Check(t, err)
		return n
	}
	written := offset(r.master)
	testenv.Eventually(t, "the replica has every write", func() bool { return offset(r.replica) >= written })

	s.plan(500) // so that keys are in flight when the master changes
	r.failOver(t)
	r.master, r.replica = r.replica, r.master
	awaitSentinels(t, "the earlier master is a replica", func() bool { return hasRejoined(t, r.replica) })
	s.awaitHealth()
}
