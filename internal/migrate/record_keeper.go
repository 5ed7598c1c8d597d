package migrate

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringproxy/ringproxy/internal/topology"
)

// A Keeper holds the newest Record that a proxy has seen for one pool, and keeps the shards'
// copies up to it. Any goroutine may use it.
type Keeper struct {
	// Moved and SetAside count the keys that this proxy has moved, and the conflicts that it has found.
	Moved, SetAside atomic.Int64

	fleet    string
	newStore func() Store
	log      *slog.Logger
	ways     ways

	mu       sync.Mutex
	record   Record
	claim    Claim
	isLoyal  bool              // see Trust
	reported map[string]string // by shard, the last run that the log has been told of
	replicas map[string]replicaCount
	idle     map[*topology.Shard]Store
}

// NewKeeper returns a keeper that knows of no record yet. In a fleet it heeds only that fleet's.
func NewKeeper(fleet string, newStore func() Store, log *slog.Logger) *Keeper {
	return &Keeper{
		fleet: fleet, newStore: newStore, log: log,
		reported: map[string]string{}, replicas: map[string]replicaCount{}, idle: map[*topology.Shard]Store{},
	}
}

// Record returns the newest.
func (k *Keeper) Record() Record {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.record
}

func (k *Keeper) update(change func(Record) Record) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.record = change(k.record).inherit(k.record, k.claim)
}

// Begin starts a generation, or adds to it if it has been started. Without the evidence of a
// survey, which may be nil, it can only carry on the history of the plan that it undoes.
func (k *Keeper) Begin(generation int64, plan topology.Plan, survey *Survey) {
	k.update(func(old Record) Record {
		next := Record{Format: recordFormat, Fleet: k.fleet, Generation: generation, Plan: plan, Phase: Preparing}
		undoes := old.Plan == plan.Reversed() && old.Generation == generation-1
		if survey != nil {
			next.Rollback = survey.rollback
		}
		switch {
		case survey != nil && survey.past == InUse:
			next.Bypassed = plan.To
		case survey != nil && survey.runs != nil && survey.Generation == generation && (!undoes || !old.IsUnfinished()):
			next.Complete, next.Runs = true, survey.runs
		case undoes:
			next.Rollback, next.Complete, next.Bypassed, next.Runs = next.Rollback || old.IsUnfinished(), old.Complete, old.Bypassed, old.Runs
		}
		return old.Merge(next)
	})
}

// Advance takes a generation to a phase. In the last, the plan need not say where keys came from.
func (k *Keeper) Advance(generation int64, plan topology.Plan, phase Phase) {
	k.update(func(old Record) Record {
		return old.Merge(Record{Format: recordFormat, Fleet: k.fleet, Generation: generation, Plan: plan, Phase: phase})
	})
}

// Bypass notes that clients use one of the record's placements with no key being fetched.
func (k *Keeper) Bypass(fingerprint string) {
	k.update(func(r Record) Record {
		if r.Bypassed != fingerprint || r.Phase == Stable {
			r.Fleet, r.Generation, r.Phase, r.Bypassed, r.Emptied = k.fleet, r.Generation+1, Moving, fingerprint, nil
		}
		return r
	})
}

// Stray notes that clients use a placement that is not the record's. Unlike Bypass it leaves the
// pool where it is, since the proxy that says so may have no part in that pool.
func (k *Keeper) Stray(fingerprint string) {
	k.update(func(r Record) Record { r.Strayed = fingerprint; return r })
}

// emptied notes a pass over a source that has found nothing to move under a plan.
func (k *Keeper) emptied(generation int64, source *topology.Shard, run string) {
	k.update(func(r Record) Record {
		if last := r.Emptied[source.Name]; r.Generation == generation && last.Run != run {
			r.Emptied = with(r.Emptied, source.Name, Pass{last.Serial + 1, run})
		}
		return r
	})
}

// observe notes what stands at a shard's address, and reports whether the record has changed.
func (k *Keeper) observe(shard *topology.Shard, server Server, isCache bool) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.replicas[shard.Name] = k.replicas[shard.Name].seeing(server)
	last, before := k.reported[shard.Name], len(k.record.Runs[shard.Name])
	if k.reported[shard.Name] = server.Run; k.record.From == "" || isCache {
		return false
	}
	k.record = k.record.withRuns(shard.Name, server.Run)
	if runs := len(k.record.Runs[shard.Name]); runs > 1 && (runs > before || last != "" && last != server.Run) {
		k.log.Warn(RestartWarning("a shard"), "shard", shard.Name)
	}
	return len(k.record.Runs[shard.Name]) != before
}

// RestartWarning says what follows from a restart in a migration.
func RestartWarning(shard string) string {
	return shard + " has restarted or failed over since keys began to move; " +
		"it has lost what it had not persisted or replicated, and keys that were deleted since may be back"
}

// inspect is Store.Inspect that has put the server in the record by the time it returns.
func (k *Keeper) inspect(ctx context.Context, store Store, layout *topology.Layout, shard *topology.Shard) (server Server, err error) {
	err = twice(ctx, func() (err error) { server, err = store.Inspect(ctx, shard); return err })
	if err == nil && k.observe(shard, server, store.IsCache()) {
		k.Sync(ctx, layout.Shards, min(layout.Config.Timeout/4, time.Second), nil)
	}
	return server, err
}

// Close ends its connections. It can be used again afterwards.
func (k *Keeper) Close() {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, store := range k.idle {
		store.Close()
	}
	clear(k.idle)
}

// withStore lends a Store that is likely to be connected to the shard.
func (k *Keeper) withStore(shard *topology.Shard, work func(Store)) {
	k.mu.Lock()
	store := k.idle[shard]
	delete(k.idle, shard)
	k.mu.Unlock()
	if store == nil {
		store = k.newStore()
	}
	work(store)
	k.mu.Lock()
	defer k.mu.Unlock()
	if other := k.idle[shard]; other != nil {
		other.Close()
	}
	k.idle[shard] = store
}
