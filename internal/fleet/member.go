package fleet

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/pause"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A Host is one pool of one proxy. Its methods are called from several goroutines.
type Host interface {
	// Plan is the one in its file.
	Plan() topology.Plan
	// Follow routes by a state. Once it has returned nil, no request is routed otherwise.
	Follow(context.Context, State) error
	// Record returns the newest that it knows of. It asks the shards if it is told to.
	Record(ctx context.Context, ask bool) (migrate.Record, error)
	// HasBegun reports whether keys may have moved by its file's plan, which must pass its checks.
	HasBegun(context.Context) (bool, error)
	// Propose checks that its file's plan can be carried out as a generation, and marks every
	// shard with it. It reports whether all of them bore the mark already.
	Propose(ctx context.Context, generation int64) (wasMarked bool, err error)
	// Confirm reports whether a shard, or else every shard, shows that no plan has been
	// proposed or begun since a state. None may show otherwise.
	Confirm(ctx context.Context, state State, every bool) bool
	// ShutOut closes at the shards the connections with the names that are picked.
	ShutOut(ctx context.Context, pick func(linkName string) bool) error
	// Sweep returns nil once no key is left to move.
	Sweep(context.Context) error
	// Disconnect closes its links, so that no client goes on waiting or caching by them.
	Disconnect()
}

// A Member is one pool of one proxy in its fleet.
type Member struct {
	Permit *topology.Permit

	registry       Registry
	prefix         string
	linkPrefix     string
	name           string
	lease          time.Duration
	host           Host
	meter          *migrate.Meter
	log            *slog.Logger
	wake, renewNow pause.Signal

	// Shared with the goroutine that renews the permit.
	mu        sync.Mutex
	leaseID   Lease
	aligned   bool      // etcd has it as serving, under that lease
	state     State     // which it follows, if it serves
	checked   time.Time // when it last began to hold that state against the shards' record
	mixed     bool      // the fleet has a release that keeps no record
	problem   string
	agreement Agreement

	wanted      topology.Plan // which the shards have been marked with since markedSince
	markedSince time.Time
	prepared    State     // the last that it has followed in that phase
	revision    int64     // the last that it has read
	doubtedAt   time.Time // see doubt
	sweep       *sweep
}

// ID names the fleet of a pool.
func ID(cfg config.Etcd, pool string) string {
	return fmt.Sprintf("%08x", uint32(xxhash.Sum64String(cfg.Prefix+pool+"/")))
}

// NewMember returns a member that has no permit until it runs.
func NewMember(registry Registry, cfg config.Etcd, pool string, host Host, meter *migrate.Meter, log *slog.Logger) *Member {
	m := &Member{
		registry: registry, prefix: cfg.Prefix + pool + "/", lease: cfg.Lease.Truncate(time.Second), host: host, meter: meter, log: log,
		wake: pause.NewSignal(), renewNow: pause.NewSignal(), problem: "it has not heard from etcd yet",
	}
	hostname, _ := os.Hostname() // it is only for messages
	m.name = fmt.Sprintf("%s (pid %d)", hostname, os.Getpid())
	m.linkPrefix = "ringproxy-" + ID(cfg, pool) + "-"
	m.Permit = &topology.Permit{LinkName: m.linkPrefix + rand.Text()[:12]}
	return m
}

// Wake says that the host's file has changed.
func (m *Member) Wake() { m.wake.Send() }

// Problem says what the member is waiting for, if anything.
func (m *Member) Problem() string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.problem
}

// An Agreement is what a fleet routed by at one look. It is immutable, and zero before the first.
type Agreement struct {
	State
	// Wanted has the plans that the other proxies were ready for.
	Wanted []topology.Plan
}

// Agreement returns that of the last look.
func (m *Member) Agreement() Agreement {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.agreement
}

func (m *Member) publish(s *snapshot) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.agreement = Agreement{State: s.state}
	for name, r := range s.proxies {
		if r.Wants != nil && name != m.Permit.LinkName {
			m.agreement.Wanted = append(m.agreement.Wanted, *r.Wants)
		}
	}
}

func (m *Member) tick() time.Duration { return min(m.lease/8, time.Second) }

// Run takes part until ctx ends, and then gives up the lease.
func (m *Member) Run(ctx context.Context) {
	var helping sync.WaitGroup
	helping.Go(func() { m.renew(ctx) })
	helping.Go(func() {
		for ; ctx.Err() == nil; pause.For(ctx, m.tick()) {
			m.registry.Watch(ctx, m.prefix, m.Wake)
		}
	})
	for ; ctx.Err() == nil; m.wake.Wait(ctx, m.tick()) {
		m.note(m.step(ctx))
	}
	helping.Wait()
	m.stopSweeping()
	m.Permit.Revoke()
	leaving, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	_ = m.registry.Revoke(leaving, m.leaseID) // otherwise it expires
}

func (m *Member) note(err error) {
	problem := ""
	if errors.Is(err, context.DeadlineExceeded) {
		problem = "etcd does not answer"
	} else if err != nil {
		problem = err.Error()
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if problem != m.problem && problem != "" && !errors.Is(err, context.Canceled) {
		m.log.Warn("fleet problem", "problem", problem)
	}
	m.problem = problem
}

// step brings the member into line with etcd, and takes the fleet one step on if it can.
func (m *Member) step(parent context.Context) error {
	ctx, cancel := context.WithTimeout(parent, m.lease)
	defer cancel()
	lease, err := m.currentLease(ctx)
	if err != nil {
		return err
	}
	// The record is read first, so that it is ahead of the state only if etcd has gone back.
	began := time.Now()
	isSure := m.Permit.ValidAt(began)
	record, err := m.host.Record(ctx, !isSure)
	if err != nil {
		return err
	}
	s, err := m.read(ctx)
	if err != nil {
		return err
	}
	if s.revision < m.revision {
		m.doubt()
	}
	m.revision = s.revision
	if settled, err := m.settleState(parent, ctx, s, record, isSure); !settled {
		return err
	}
	m.publish(s)

	own := proxyRecord{Name: m.name, Serving: m.host.Plan().Covers(s.state.Plan), KeepsRecord: true}
	var obstacle error
	if own.Serving {
		if err := m.host.Follow(parent, s.state); err != nil {
			return err
		}
		own.Follows = s.stateRevision
		if s.state.Phase == migrate.Preparing && m.prepared != s.state {
			// Unless it has seen the shards bear the plan's mark, their lease begins now.
			if m.prepared = s.state; m.wanted != s.state.Plan || time.Since(m.markedSince) < m.lease {
				m.doubt()
			}
		}
		if isSure { // the checks can be long, and it is to serve first
			own.Wants, obstacle = m.want(parent, s.state)
		}
	} else {
		m.Suspend()
		obstacle = fmt.Errorf("this proxy serves no key, since its file lacks the fleet's layout %s; reload it with the other proxies' file", s.state.To)
	}
	ctx, cancel = context.WithTimeout(parent, m.lease)
	defer cancel()
	if written, ok := s.proxies[m.Permit.LinkName]; !ok || encode(written) != encode(own) || !m.isAligned() && own.Serving {
		// This holds only if the state is still the one followed, so no step can pass it by.
		if done, err := m.commit(ctx, s, Entry{Key: m.prefix + proxiesKey + m.Permit.LinkName, Value: encode(own), Lease: lease}); !done {
			return err
		}
		m.align(lease, own.Serving, s, began)
		return obstacle
	}
	if m.align(lease, own.Serving, s, began); !own.Serving {
		return errors.Join(obstacle, m.resign(ctx, s, lease))
	}
	return errors.Join(obstacle, m.lead(parent, ctx, s, own, lease))
}

// want returns the file's plan once the fleet may start it. The shards must have borne its
// mark for a whole lease by then, which is what stops a proxy that cannot reach etcd.
func (m *Member) want(ctx context.Context, state State) (*topology.Plan, error) {
	plan := m.host.Plan()
	if plan.From != state.To || state.From != "" && state.From != plan.To {
		m.wanted = topology.Plan{}
		return nil, nil
	}
	wasMarked, err := m.host.Propose(ctx, state.Generation+1)
	if err != nil {
		m.wanted = topology.Plan{}
		return nil, err
	}
	if !wasMarked || m.wanted != plan {
		m.wanted, m.markedSince = plan, time.Now()
	}
	if time.Since(m.markedSince) < m.lease {
		return nil, nil
	}
	return &plan, nil
}

// lead makes whichever change of state is due. Any proxy may, and one succeeds.
func (m *Member) lead(parent, ctx context.Context, s *snapshot, own proxyRecord, lease Lease) error {
	if m.sweep != nil && (s.sweeper != lease || m.sweep.state != s.state) {
		m.stopSweeping()
	}
	listsAll := time.Since(m.doubtedAt) > m.lease
	switch {
	case listsAll && own.Wants != nil && s.all(func(r proxyRecord) bool { return r.Wants != nil && *r.Wants == *own.Wants }):
		return m.advance(ctx, s, State{Plan: *own.Wants, Phase: migrate.Preparing, Generation: s.state.Generation + 1})
	case listsAll && s.state.Phase == migrate.Preparing && s.all(func(r proxyRecord) bool { return r.Follows == s.stateRevision }):
		// A proxy that was stopped in mid-stride may still have requests to write.
		if err := m.host.ShutOut(ctx, func(name string) bool { return strings.HasPrefix(name, m.linkPrefix) && !s.proxies[name].Serving }); err != nil {
			return err
		}
		return m.advance(ctx, s, State{Plan: s.state.Plan, Phase: migrate.Moving, Generation: s.state.Generation})
	case s.state.Phase == migrate.Moving:
		return errors.Join(m.tendSweep(parent, ctx, s, lease), m.disagreement(s, own))
	}
	return errors.Join(m.resign(ctx, s, lease), m.disagreement(s, own))
}

// disagreement names the proxies that keep a plan from starting, or that wait for this one.
func (m *Member) disagreement(s *snapshot, own proxyRecord) error {
	var names []string
	for _, r := range s.proxies {
		if r.Serving && (r.Wants != nil && *r.Wants != m.host.Plan() || r.Wants == nil && own.Wants != nil) {
			names = append(names, r.Name)
		}
	}
	switch slices.Sort(names); {
	case names == nil:
		return nil
	case own.Wants != nil:
		return errors.New("waiting for the same plan on " + strings.Join(names, ", "))
	}
	return errors.New("a plan that this proxy's file lacks is waiting on " + strings.Join(names, ", "))
}
