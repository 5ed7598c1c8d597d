package fleet

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

var errDisputed = errors.New("this proxy serves no key, since etcd and the shards' record disagree on the layout " +
	"and proxies of an earlier release go by etcd; give it their file without migrate_from, or stop them")

// settleState reports whether the snapshot has a state to follow, and gives that its generation.
// Otherwise it writes one: the first, or the one that etcd has lost.
func (m *Member) settleState(parent, ctx context.Context, s *snapshot, record migrate.Record, isSure bool) (bool, error) {
	m.mu.Lock()
	followed := m.state
	m.mu.Unlock()
	switch {
	case s.stateRevision != 0:
	case record.Generation > s.generation || record.Generation > 0 && followed != State{}:
		return false, m.restore(ctx, s, record)
	case followed != State{}:
		m.doubt()
		return false, m.advance(ctx, s, followed)
	default:
		return false, m.found(parent, s, max(record.Generation, s.generation)+1)
	}
	if s.state.Generation == 0 {
		var isSuccessor bool
		s.state.Generation, isSuccessor = generationOf(s.state, record)
		switch isOwn := m.host.Plan().Covers(stateOf(record).Plan); {
		case isSuccessor || !isOwn:
		case isSure && followed.Generation == record.Generation || s.all(func(r proxyRecord) bool { return r.KeepsRecord }):
			return false, m.restore(ctx, s, record)
		default:
			m.Suspend()
			return false, errDisputed
		}
	}
	if cmp.Or(cmp.Compare(record.Generation, s.state.Generation), stateOf(record).Phase.Compare(s.state.Phase)) > 0 ||
		record.Generation == s.state.Generation && record.To != s.state.To {
		return false, m.restore(ctx, s, record)
	}
	return true, nil
}

// found writes a fleet's first state. A plan that has left no trace begins as any other does.
func (m *Member) found(ctx context.Context, s *snapshot, generation int64) error {
	plan := m.host.Plan()
	first := State{Plan: topology.Plan{To: cmp.Or(plan.From, plan.To)}, Phase: migrate.Stable, Generation: generation}
	if plan.From != "" {
		if hasBegun, err := m.host.HasBegun(ctx); err != nil {
			return err
		} else if hasBegun {
			first = State{Plan: plan, Phase: migrate.Preparing, Generation: generation + 1}
		}
	}
	ctx, cancel := context.WithTimeout(ctx, m.lease)
	defer cancel()
	return m.advance(ctx, s, first)
}

// doubt says that a proxy may have a permit that etcd does not know of. It has run out in a lease.
func (m *Member) doubt() { m.doubtedAt = time.Now() }

// restore gives etcd the state that the record has reached.
func (m *Member) restore(ctx context.Context, s *snapshot, record migrate.Record) error {
	next := stateOf(record)
	// The sweep's end reaches the record before it reaches etcd.
	if s.state.Generation != next.Generation || s.state.Phase != migrate.Moving {
		m.doubt()
		m.log.Warn("etcd is behind the shards' record of the migration, and is brought up to it", "generation", next.Generation, "phase", record.Phase)
	}
	return m.advance(ctx, s, next)
}

// stateOf returns a state that it is safe to go on from. No key moves until every proxy has
// said again that it follows the plan.
func stateOf(record migrate.Record) State {
	if record.Phase == migrate.Stable {
		return State{Plan: topology.Plan{To: record.To}, Phase: migrate.Stable, Generation: record.Generation}
	}
	return State{Plan: record.Plan, Phase: migrate.Preparing, Generation: record.Generation}
}

// generationOf places a state that a release with no record has written, and reports whether
// a fleet could have come to it in one step from the record.
func generationOf(state State, record migrate.Record) (generation int64, isSuccessor bool) {
	if state.Plan == record.Plan || state.Plan == (topology.Plan{To: record.To}) {
		return record.Generation, true
	}
	return record.Generation + 1, record.Generation == 0 || state.From == record.To
}
