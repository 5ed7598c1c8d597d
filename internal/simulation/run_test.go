package simulation

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ringproxy/ringproxy/internal/metrics/export"
	"github.com/ringproxy/ringproxy/internal/migrate"
)

const (
	shardNames = "abc"
	// roughTime is how long things go wrong, and calmTime how long the pool then has to end its plan.
	roughTime = 14 * time.Second
	calmTime  = 90 * time.Second
	groupKeys = 4
	leftovers = "could hide the real ones"
	// unreachable is said of a shard that a restart has given old copies.
	unreachable = "no client can reach"
)

var placements = []string{"a", "ab", "ac", "bc", "abc"}

// A node is a machine that runs a proxy.
type node struct {
	*proxy
	letter string
	file   file
	starts int
}

// A run is one seed's: an operator changes shards and rolls back, clients work, and faults strike.
type run struct {
	*world
	nodes   []*node
	inFleet bool
	isAuto  bool
	faults  []fault
	backups []etcdData
	keys    []key
	file    file   // the operator's last
	files   []file // all that it has had under reshard: auto

	pending sync.WaitGroup
	proxies []*proxy // the dead too
}

func (r *run) random(stream uint64) *rand.Rand { return rand.New(rand.NewPCG(r.seed, stream)) }

func (r *run) start(n *node) {
	n.starts++
	n.proxy = r.startProxy(fmt.Sprint(n.letter, n.starts), n.file, r.inFleet)
	r.proxies = append(r.proxies, n.proxy)
	if r.note("%s starts with %v", n.name, n.file); r.isAuto && !r.inFleet {
		started := time.Now()
		n.onFirstRoute = func() { r.checkRecordFor(n.file, started) }
	}
}

// newRun gives each seed some kinds of fault and not others, so that the rare ones meet.
func newRun(seed uint64) *run {
	random := rand.New(rand.NewPCG(seed, 0))
	r := &run{world: newWorld(seed, random.IntN(6) == 0, 20*time.Millisecond, strings.Split(shardNames, "")...), inFleet: random.IntN(5) < 2}
	r.backups, r.file, r.oracle.hasSentinels = []etcdData{r.etcd.clone()}, file{to: placements[random.IntN(len(placements))]}, random.IntN(3) > 0
	r.way, r.hasHuge = []migrate.Way{migrate.Direct, migrate.Dumped, migrate.ByType}[seed%3], seed/3%2 == 0 && !r.isCache
	if r.isAuto = seed/6%2 == 1; r.isAuto {
		r.file.auto, r.file.rate, r.oracle.hasNoPlan = true, 10, true // no plan outlasts a restart
	}
	for _, f := range faults {
		if random.IntN(5) < 2 && (r.inFleet || !strings.Contains(f.name, "etcd")) {
			r.faults = append(r.faults, f)
		}
	}
	for i := range 36 {
		k := key{Name: fmt.Sprint("k", i)}
		if i < 3*groupKeys && !r.isCache {
			k.Name = fmt.Sprintf("{g%d}%d", i/groupKeys, i%groupKeys)
		} else if !r.isCache {
			k.DB = i % 2
		}
		r.keys = append(r.keys, k)
	}
	layout := r.newLayout(r.file)
	for _, k := range r.keys {
		r.oracle.write(r.shards[layout.Owner(k.DB, []byte(k.Name)).Name], k, random.IntN(6) == 0)
	}
	for _, name := range shardNames {
		s := r.shards[string(name)]
		if s.dump = s.clone(); random.IntN(2) == 0 && !r.isCache {
			s.attachReplica()
		}
	}
	for _, letter := range "PQR"[:map[bool]int{false: 1, true: 2 + random.IntN(2)}[r.inFleet]] {
		r.nodes = append(r.nodes, &node{letter: string(letter), file: r.file})
	}
	if !r.inFleet && !r.isCache && !slices.ContainsFunc(r.faults, func(f fault) bool { return strings.HasSuffix(f.name, "of a proxy") }) {
		r.oracle.onMoved = r.checkMoved
	}
	// A move is a short time, which faults at random times would seldom hit.
	r.mishap = func(p *process, s *shard, chance uint64) {
		if i := slices.IndexFunc(r.nodes, func(n *node) bool { return n.process == p }); i >= 0 && chance>>32%25 == 0 {
			random := r.random(chance)
			r.later(upTo(random, r.latency), func() { r.strike(s, r.nodes[i], random) })
		}
	}
	return r
}

func (r *run) isRough() (rough bool) {
	r.locked(func() { rough = r.rough })
	return rough
}

func (r *run) play() {
	for _, n := range r.nodes {
		r.locked(func() { r.start(n) })
	}
	time.Sleep(time.Second)
	r.locked(func() { r.rough = true })
	var clients sync.WaitGroup
	for id := range uint64(3) {
		clients.Go(func() { r.work(r.random(10 + id)) })
	}
	operate := r.operate
	if r.isAuto {
		operate = r.edit
	}
	clients.Go(func() { operate(r.random(2)) })
	random, length := r.random(1), roughTime
	if r.inFleet {
		length *= 2 // each plan waits for a lease
	}
	for time.Since(r.began) < length {
		var pause time.Duration
		r.locked(func() { pause = upTo(random, time.Second) }) // faults that come later draw from it too
		time.Sleep(pause)
		r.locked(func() {
			s := r.shards[string(shardNames[random.IntN(len(shardNames))])]
			if r.persist(s, random); random.IntN(4) == 0 {
				r.strike(s, r.nodes[random.IntN(len(r.nodes))], random)
			}
		})
	}
	r.locked(func() { r.rough = false })
	r.pending.Wait()
	clients.Wait()
	r.checkTheEnd()
	for _, p := range r.proxies {
		r.locked(p.kill)
		p.tasks.Wait()
		p.pool.Close()
	}
	time.Sleep(time.Minute) // for requests that are still on their way
}

func (r *run) proxyOf(n *node) (p *proxy) {
	r.locked(func() { p = n.proxy })
	return p
}

// work is one client.
func (r *run) work(random *rand.Rand) {
	for time.Sleep(upTo(random, time.Second/2)); r.isRough(); time.Sleep(upTo(random, time.Second/2)) {
		p, at := r.proxyOf(r.nodes[random.IntN(len(r.nodes))]), random.IntN(len(r.keys))
		k, other, kind := r.keys[at], random.IntN(groupKeys), random.IntN(400)
		switch {
		case kind == 0:
			r.flushAll(p)
		case kind%2 == 0 && strings.HasPrefix(k.Name, "{"):
			group := r.keys[at-at%groupKeys:][:groupKeys]
			_ = p.command("script", k, true, func(s *shard) {
				for _, k := range group {
					r.oracle.read(s, k)
				}
				r.oracle.write(s, group[other], kind%8 == 0)
			})
		default:
			_ = p.command("command", k, false, func(s *shard) {
				if r.oracle.read(s, k); kind%3 > 0 {
					r.oracle.write(s, k, kind%9 < 3)
				}
			})
		}
	}
}

// flushAll must leave nothing that was written before it, unless it was too slow for its locks.
func (r *run) flushAll(p *proxy) {
	var began time.Time
	var rewinds int
	err := p.onAllShards("flush", func(s *shard) {
		if began.IsZero() {
			began, rewinds = time.Now(), r.oracle.rewinds
		}
		r.note("a client flushes %s", s.run)
		r.flush(s, nil, nil)
	})
	r.locked(func() {
		for _, k := range r.keys {
			if f := r.oracle.fact(k); err == nil && f.at.Before(began) && time.Since(began) < timeout/4 && rewinds == r.oracle.rewinds {
				*f = fact{at: began}
			}
		}
	})
}

// operate follows the steps for migrate_from in docs/resharding.md, again and again.
func (r *run) operate(random *rand.Rand) {
	for r.isRough() {
		others := slices.DeleteFunc(slices.Clone(placements), func(p string) bool { return p == r.file.to })
		plan := file{from: r.file.to, to: others[random.IntN(len(others))], rate: []int{3, 10, 1000}[random.IntN(3)]}
		r.deploy(plan, random)
		for r.isRough() && random.IntN(2) == 0 && (r.isLayoutKnown() || r.await("the plan has begun", r.hasBegun)) {
			time.Sleep(upTo(random, 5*time.Second))
			if random.IntN(4) > 0 {
				plan = plan.reversed()
				r.locked(func() { r.oracle.count("rollbacks") })
			}
			r.deploy(plan, random)
		}
		if !r.await("the migration has ended", r.isDone) {
			return
		}
		r.locked(func() { r.oracle.count("migrations ended") })
		r.deploy(file{to: plan.to}, random)
	}
}

// await reports false if the pool has had long enough.
func (r *run) await(what string, holds func() bool) bool {
	for !holds() {
		if time.Sleep(time.Second/4 + r.delay(r.chance(what))); time.Since(r.began) > 2*roughTime+calmTime {
			r.locked(func() {
				r.oracle.fail("gave up waiting until %s", what)
				for _, n := range r.nodes {
					report := n.report()
					r.note("%s says %q, %+v", n.name, report.Problem, report.Migration)
				}
			})
			return false
		}
	}
	return true
}

func (r *run) status(p *proxy) export.Report {
	report := p.report()
	if strings.Contains(fmt.Sprint(report.Problem, report.Migration), leftovers) {
		r.locked(func() { r.clearLeftovers(p, r.file) })
	}
	return report
}

// isLayoutKnown reports whether a fleet is sure to know where the keys are. Before its first
// migration only etcd does.
func (r *run) isLayoutKnown() (isKnown bool) {
	r.locked(func() {
		isKnown = r.inFleet && (r.oracle.counts["migrations ended"] > 0 || !slices.ContainsFunc(r.faults, func(f fault) bool { return f.name == "restore of etcd" }))
	})
	return isKnown
}

// hasBegun is what a rollback otherwise waits for. Until then the way back is the earlier file.
func (r *run) hasBegun() bool {
	m := r.status(r.proxyOf(r.nodes[0])).Migration
	return m != nil && m.Phase != export.Waiting
}

// isDone looks twice, as ringproxy status --wait does.
func (r *run) isDone() bool {
	for range 2 {
		for _, n := range r.nodes {
			p := r.proxyOf(n)
			if !r.awake(p.process, r.chance("status")) {
				return false
			}
			report := r.status(p)
			if strings.Contains(report.Problem, unreachable) {
				r.locked(r.clearStrays)
			}
			if report.Migration == nil || report.Migration.Phase != export.Done || report.Problem != "" {
				return false
			}
		}
		time.Sleep(time.Second / 2)
	}
	return true
}

func (r *run) deploy(f file, random *rand.Rand) {
	r.file = f
	for _, n := range r.nodes {
		time.Sleep(upTo(random, time.Second/2))
		r.await(fmt.Sprint(n.letter, " has taken ", f), func() bool {
			p := r.proxyOf(n)
			err, began := errKilled, time.Now()
			if r.awake(p.process, r.chance("reload")) {
				err = p.reload(f)
			}
			r.mu.Lock()
			defer r.mu.Unlock()
			if r.note("%s reloads %v: %v", p.name, f, err); err == nil && n.proxy == p {
				if n.file = f; f.from == "" {
					r.oracle.planDropped(began)
				} else {
					r.oracle.hasNoPlan = false
				}
				return true
			}
			if err != nil && strings.Contains(err.Error(), leftovers) {
				r.clearLeftovers(p, f)
			}
			// It may have begun the plan before it died.
			if n.dead {
				n.file = f
			}
			return false
		})
	}
}

// checkMoved holds a proxy to its word that every key has moved. It needs one that has just had its
// last look at the sources, and spares a source that may have restarted since that began.
func (r *run) checkMoved() {
	r.oracle.count("ends checked")
	for _, name := range shardNames {
		if s := r.shards[string(name)]; r.hasKeysToMove(s, s.data) && time.Since(s.started) > 2*timeout {
			r.oracle.fail("every key is said to have moved, and some are on %s", s.run)
		}
	}
}

// hasKeysToMove goes by the first proxy's plan.
func (r *run) hasKeysToMove(s *shard, d data) bool {
	layout := r.nodes[0].pool.Base()
	return layout.Plan().From != "" && slices.ContainsFunc(r.keys, func(k key) bool {
		from, to := layout.Route(k.DB, k.Bytes())
		_, has := d.items[k]
		return has && from.Name == s.name && to.Name != s.name
	})
}

// checkTheEnd reads every key through every proxy.
func (r *run) checkTheEnd() {
	for i := 0; i < len(r.keys) && len(r.oracle.failures) == 0; i++ {
		n, k := r.nodes[i%len(r.nodes)], r.keys[i]
		r.await(fmt.Sprint(n.letter, " serves ", k), func() bool {
			return r.proxyOf(n).command("last read", k, false, func(s *shard) { r.oracle.read(s, k) }) == nil
		})
	}
	r.locked(func() {
		if r.oracle.returned && !r.oracle.reported {
			r.oracle.fail("a deleted key came back, and no proxy warned of that")
		}
	})
}
