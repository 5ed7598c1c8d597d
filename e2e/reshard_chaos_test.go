//go:build unix

package e2e

import (
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/admin"
	"github.com/ringproxy/ringproxy/internal/metrics/export"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

const (
	// soakRound bounds the shards' append-only files, and how long a failure takes to replay.
	soakRound = 150 * time.Second
	// longSoak is the least time in which Sentinels and leases leave room for anything else.
	longSoak = time.Minute
	// watchedShard is the one that has Sentinels in a long soak.
	watchedShard = 1
)

// A reshardSoak adds and removes shards under load, and disturbs each migration.
type reshardSoak struct {
	t      *testing.T
	random *rand.Rand
	counts map[string]int
	deck   []func()

	addrs    []string // of all four shards, in the pool or not
	servers  []*testenv.Server
	dirs     []string
	watched  *replicated // nil in a short soak
	nodes    []*node
	from, to []string // the layouts, with "" for a shard that is not in one
	// listed is the layout before this migration if reshard: auto makes it, and otherwise nil.
	listed []string

	ledger     ledger
	bystanders bystanders
}

// In a long soak, a round with an even seed has a fleet of two, and the others a lone proxy.
func TestReshardingChaos(t *testing.T) {
	if testing.Short() {
		t.Skip("it runs for all of -chaos")
	}
	counts, rounds := map[string]int{}, (*chaosTime+soakRound-1)/soakRound
	for i := uint64(0); i < uint64(rounds) && !t.Failed(); i++ {
		seed := *chaosSeed + i
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			s := &reshardSoak{t: t, random: rand.New(rand.NewPCG(seed, 99)), counts: counts}
			s.start(*chaosTime >= longSoak, *chaosTime >= longSoak && seed%2 == 0)
			during(t, ledgerClients, func(t *testing.T, id int) func(int) {
				return s.ledger.client(t, id, s.nodes[id%len(s.nodes)].addr, seed)
			}, func() {
				for began, n := time.Now(), 0; time.Since(began) < *chaosTime/rounds && !t.Failed(); n++ {
					s.migrate(n%4 == 1, (uint64(n)+seed)%3 > 0)
				}
			})
			if !t.Failed() {
				s.ledger.check(t, s.nodes[0].addr)
				t.Log(safetyAt(t, s.nodes[0].admin).Conflicts, "copies are set aside")
			}
		})
	}
	var lines []string
	for event, n := range counts {
		lines = append(lines, fmt.Sprint(event, ": ", n))
	}
	slices.Sort(lines)
	t.Log("events:\n" + strings.Join(lines, "\n"))
}

func (s *reshardSoak) start(withSentinels, inFleet bool) {
	t, settings, size := s.t, []string{"timeout: 2s"}, 1
	for i := range 4 {
		s.dirs = append(s.dirs, t.TempDir())
		if i == watchedShard && withSentinels {
			r := startReplicated(t)
			s.watched, settings = &r, append(settings, r.setting(t, ""))
			s.servers, s.addrs = append(s.servers, nil), append(s.addrs, "master m")
			continue
		}
		// A write is in the file, if not on the disk, before it is answered.
		server := testenv.StartRedis(t, "--appendonly", "yes", "--appendfsync", "no", "--auto-aof-rewrite-percentage", "0", "--dir", s.dirs[i])
		s.servers, s.addrs = append(s.servers, server), append(s.addrs, server.Addr)
	}
	if inFleet {
		_, etcd := startEtcd(t)
		settings, size = append(settings, etcd), 2
	}
	s.to = append(slices.Clone(s.addrs[:3]), "")
	s.nodes = startFleet(t, size, s.to, settings...)
	s.awaitHealth()
	s.bystanders = newBystanders(t, s.nodes[0].addr)
}

func (s *reshardSoak) note(event, detail string) {
	s.counts[event]++
	s.t.Log(time.Now().Format(time.StampMilli), event, detail)
}

func shardName(i int) string { return string(rune('a' + i)) }

// migrate adds or removes a shard. Where both shards of a key have restarted, either copy
// may be served, so a migration in which a shard loses data has no other shard fail.
func (s *reshardSoak) migrate(withLoss, isAuto bool) {
	if s.changeLayout(); isAuto {
		s.listed = s.from
		s.note("migration by reshard: auto", "")
	}
	s.plan(100) // slow enough for the events to fall in mid-move
	if withLoss {
		s.restartFromEarlierData()
		[]func(){s.linger, s.rollBack, s.killProxy}[s.random.IntN(3)]()
	} else {
		for range 2 + s.random.IntN(2) {
			s.linger()
			s.drawEvent()()
		}
	}
	s.linger()
	s.reload(s.planAt(20_000)...)
	for _, n := range s.nodes {
		testenv.Eventually(s.t, "every key has moved", func() bool {
			status := n.status()
			return status.Problem == "" && (status.Migration == nil && isAuto || status.Migration != nil && status.Migration.Phase == export.Done)
		})
	}
	if s.listed = nil; isAuto {
		s.reload(auto)
	} else {
		s.reload()
	}
	s.awaitHealth()
	s.bystanders.check(s.t, s.nodes[0].addr)
}

// changeLayout keeps two shards at least.
func (s *reshardSoak) changeLayout() {
	s.from, s.to = s.to, slices.Clone(s.to)
	i := s.random.IntN(len(s.addrs))
	for len(s.shardsWhere(func(i int) bool { return s.from[i] != "" })) == 2 && s.from[i] != "" {
		i = s.random.IntN(len(s.addrs))
	}
	if s.to[i] == "" {
		s.to[i] = s.addrs[i]
		s.note("migration that adds a shard", shardName(i))
	} else {
		s.to[i] = ""
		s.note("migration that removes a shard", shardName(i))
	}
}

func (s *reshardSoak) shardsWhere(holds func(int) bool) (shards []int) {
	for i := range s.addrs {
		if holds(i) {
			shards = append(shards, i)
		}
	}
	return shards
}

// role is what a shard does in this migration, which adds or removes just one.
func (s *reshardSoak) role(i int) string {
	adding := len(s.shardsWhere(func(i int) bool { return s.from[i] == "" && s.to[i] != "" })) > 0
	switch {
	case s.from[i] == "" && s.to[i] == "":
		return ""
	case s.to[i] == "", s.from[i] != "" && adding:
		return "source"
	}
	return "target"
}

// drawEvent deals from a shuffled deck, so that even a short soak has every kind.
func (s *reshardSoak) drawEvent() (event func()) {
	if len(s.deck) == 0 {
		s.deck = []func(){s.rollBack, s.killProxy, func() { s.restart("source") }, func() { s.restart("target") }}
		if s.watched != nil {
			s.deck = append(s.deck, s.failOver)
		}
		s.random.Shuffle(len(s.deck), func(i, j int) { s.deck[i], s.deck[j] = s.deck[j], s.deck[i] })
	}
	event, s.deck = s.deck[0], s.deck[1:]
	return event
}

// linger varies how far the migration has come when the next event falls.
func (s *reshardSoak) linger() { time.Sleep(time.Duration(s.random.IntN(300)) * time.Millisecond) }

var reloadCounts = regexp.MustCompile(`(?m)^ringproxy_reloads_total.*$`)

// reload goes by the metrics, since the log drops a line that comes as often as "reloaded" does here.
func (s *reshardSoak) reload(settings ...string) {
	s.awaitHealth() // a plan is refused while a shard is down
	for _, n := range s.nodes {
		counts := func() string {
			_, body := httpGet(s.t, "http://"+n.admin+"/metrics")
			return strings.Join(reloadCounts.FindAllString(body, -1), "\n")
		}
		before := counts()
		n.write(s.lines(), settings...)
		testenv.Check(s.t, n.Signal(syscall.SIGHUP))
		testenv.Eventually(s.t, "it has read the file", func() bool { return counts() != before })
		if _, status := httpGet(s.t, "http://"+n.admin+"/api/status"); strings.Contains(status, `"reload_refused"`) {
			s.t.Fatalf("the reload was refused: %.1000s", status)
		}
	}
}

// lines drains a shard that is leaving, unless it has just been added: the earlier file is then put back.
func (s *reshardSoak) lines() []string {
	lines := slices.Clone(s.to)
	for i, addr := range s.listed {
		if lines[i] == "" && addr != "" {
			lines[i] = addr + drain
		}
	}
	return lines
}

func (s *reshardSoak) planAt(rate int) (settings []string) {
	limit := fmt.Sprint("keys_per_second: ", rate)
	if s.listed != nil {
		return []string{auto, limit}
	}
	return []string{migrateFromMasters(s.from, limit)}
}

func (s *reshardSoak) plan(rate int) {
	if n := s.nodes[0]; s.listed != nil && len(s.nodes) == 1 && s.random.IntN(3) == 0 {
		s.note("edit by a restart", "")
		n.write(s.lines(), s.planAt(rate)...)
		n.Kill()
		n.restart()
		s.awaitHealth()
	} else {
		s.reload(s.planAt(rate)...)
	}
	for _, n := range s.nodes {
		testenv.Eventually(s.t, "the migration has begun", func() bool { m := n.status().Migration; return m == nil || m.Phase != export.Waiting })
	}
}

func (s *reshardSoak) awaitHealth() {
	for _, n := range s.nodes {
		n.awaitReady(true)
		testenv.Eventually(s.t, "every shard is up", func() bool {
			return !slices.ContainsFunc(n.status().Shards, func(shard admin.ShardStatus) bool { return !shard.Up })
		})
		c := &redialer{t: s.t, addr: n.addr}
		c.insist("DBSIZE") // status can be behind
		_ = c.conn.Close()
	}
}
