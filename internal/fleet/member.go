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
	clientv3 "go.etcd.io/etcd/client/v3"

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
	// Prepare checks that its file's plan can be carried out, and marks the shards with it.
	Prepare(context.Context) error
	// Marker reads that mark from a shard.
	Marker(context.Context) (topology.Mark, error)
	// Fence closes at the shards the connections that are to be shut out.
	Fence(ctx context.Context, shutOut func(linkName string) bool) error
	// Sweep returns nil once no key is left to move.
	Sweep(context.Context) error
	// Disconnect closes its links, so that no client goes on waiting or caching by them.
	Disconnect()
}

// A Member is one pool of one proxy in its fleet.
type Member struct {
	Permit *topology.Permit

	etcd           *clientv3.Client
	prefix         string
	linkPrefix     string
	name           string
	lease          time.Duration
	host           Host
	meter          *migrate.Meter
	log            *slog.Logger
	wake, renewNow pause.Signal

	// Shared with the goroutine that renews the permit.
	mu      sync.Mutex
	leaseID clientv3.LeaseID
	aligned bool  // etcd has it as serving, under that lease
	state   State // which it follows
	problem string

	wanted      topology.Plan // which the shards have been marked with since markedSince
	markedSince time.Time
	sweep       *sweep
}

// NewMember returns a member that has no permit until it runs.
func NewMember(etcd *clientv3.Client, cfg config.Etcd, pool string, host Host, meter *migrate.Meter, log *slog.Logger) *Member {
	m := &Member{
		etcd: etcd, prefix: cfg.Prefix + pool + "/", lease: cfg.Lease.Truncate(time.Second), host: host, meter: meter, log: log,
		wake: pause.NewSignal(), renewNow: pause.NewSignal(), problem: "it has not heard from etcd yet",
	}
	hostname, _ := os.Hostname() // it is only for messages
	m.name = fmt.Sprintf("%s (pid %d)", hostname, os.Getpid())
	m.linkPrefix = fmt.Sprintf("ringproxy-%08x-", uint32(xxhash.Sum64String(m.prefix)))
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

func (m *Member) tick() time.Duration { return min(m.lease/8, time.Second) }

// Run takes part until ctx ends, and then gives up the lease.
func (m *Member) Run(ctx context.Context) {
	var helping sync.WaitGroup
	helping.Go(func() { m.renew(ctx) })
	helping.Go(func() {
		for ; ctx.Err() == nil; pause.For(ctx, m.tick()) {
			for range m.etcd.Watch(ctx, m.prefix, clientv3.WithPrefix()) {
				m.Wake()
			}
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
	_, _ = m.etcd.Revoke(leaving, m.leaseID) // otherwise it expires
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
	s, err := m.read(ctx)
	if err != nil {
		return err
	}
	if plan := m.host.Plan(); s.stateRevision == 0 {
		// Keys may have moved already, so a first plan is taken to have begun.
		if plan.From == "" {
			return m.advance(ctx, s, plan, Stable)
		}
		if err := m.host.Prepare(ctx); err != nil {
			return err
		}
		return m.advance(ctx, s, plan, Preparing)
	}

	record := proxyRecord{Name: m.name, Serving: m.host.Plan().Covers(s.state.Plan)}
	var obstacle error
	if record.Serving {
		if err := m.host.Follow(parent, s.state); err != nil {
			return err
		}
		record.Follows = s.stateRevision
		record.Wants, obstacle = m.want(ctx, s.state)
	} else {
		m.align(lease, false, s.state)
		obstacle = fmt.Errorf("this proxy serves no key, since its file lacks the fleet's layout %s; reload it with the other proxies' file", s.state.To)
	}
	if written, ok := s.proxies[m.Permit.LinkName]; !ok || encode(written) != encode(record) || !m.isAligned() && record.Serving {
		put := clientv3.OpPut(m.prefix+proxiesKey+m.Permit.LinkName, encode(record), clientv3.WithLease(lease))
		// This holds only if the state is still the one followed, so no step can pass it by.
		if done, err := m.commit(ctx, s, put); !done {
			return err
		}
		m.align(lease, record.Serving, s.state)
		return obstacle
	}
	if m.align(lease, record.Serving, s.state); !record.Serving {
		return errors.Join(obstacle, m.resign(ctx, s, lease))
	}
	return errors.Join(obstacle, m.lead(parent, ctx, s, record, lease))
}

// want returns the file's plan once the fleet may start it. The shards must have borne its
// mark for a whole lease by then, which is what stops a proxy that cannot reach etcd.
func (m *Member) want(ctx context.Context, state State) (*topology.Plan, error) {
	plan := m.host.Plan()
	if plan.From != state.To || state.From != "" && state.From != plan.To {
		m.wanted = topology.Plan{}
		return nil, nil
	}
	if marker, err := m.host.Marker(ctx); err != nil || marker.Plan != plan || m.wanted != plan {
		m.wanted = topology.Plan{}
		if err := m.host.Prepare(ctx); err != nil {
			return nil, err
		}
		if marker, err := m.host.Marker(ctx); marker.Plan != plan {
			return nil, errors.Join(errors.New("the first shard does not bear the migration's mark; it may be full"), err)
		}
		m.wanted, m.markedSince = plan, time.Now()
	}
	if time.Since(m.markedSince) < m.lease {
		return nil, nil
	}
	return &plan, nil
}

// lead makes whichever change of state is due. Any proxy may, and one succeeds.
func (m *Member) lead(parent, ctx context.Context, s *snapshot, own proxyRecord, lease clientv3.LeaseID) error {
	if s.state.Phase != Moving || m.sweep != nil && (s.sweeper != lease || m.sweep.stateRevision != s.stateRevision) {
		m.stopSweeping()
	}
	switch {
	case own.Wants != nil && s.all(func(r proxyRecord) bool { return r.Wants != nil && *r.Wants == *own.Wants }):
		return m.advance(ctx, s, *own.Wants, Preparing)
	case s.state.Phase == Preparing && s.all(func(r proxyRecord) bool { return r.Follows == s.stateRevision }):
		// A proxy that was stopped in mid-stride may still have requests to write.
		if err := m.host.Fence(ctx, func(name string) bool { return strings.HasPrefix(name, m.linkPrefix) && !s.proxies[name].Serving }); err != nil {
			return err
		}
		return m.advance(ctx, s, s.state.Plan, Moving)
	case s.state.Phase == Moving:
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
