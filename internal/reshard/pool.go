// Package reshard takes one pool of one proxy through its file's plan, alone or in a fleet. It
// decides what the pool routes by, and knows neither protocols nor clients.
//
// Whoever changes a pool's stage holds Options.Changing, as the callers of Start, Check and
// Change do. The other methods are for any goroutine.
package reshard

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/fleet"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/pause"
	"github.com/ringproxy/ringproxy/internal/topology"
)

var errUndrained = errors.New("some clients are still finishing requests under the earlier layout")

// Clients are those of the pool.
type Clients interface {
	// Route moves every client to a layout, and reports whether all have got there.
	Route(*topology.Layout) bool
	// Drain reports whether they have by now.
	Drain() bool
	// Disconnect closes their links.
	Disconnect()
}

// Options are what a Pool is made from.
type Options struct {
	Name string
	// ProxyID tells this proxy from any other.
	ProxyID  string
	Log      *slog.Logger
	Clients  Clients
	NewStore func(linkName string) migrate.Store
	// FindShards asks the Sentinels for a layout's addresses.
	FindShards func(context.Context, *topology.Layout)
	// OtherPools returns the layouts of the proxy's other pools, by name.
	OtherPools func() map[string]*topology.Layout

	Changing pause.Lock
	// Running ends when nothing is to change any more.
	Running context.Context
	Tasks   *pause.Tasks

	Registry fleet.Registry // nil outside a fleet
	Etcd     config.Etcd
}

// A Pool is one pool's part in its migrations.
type Pool struct {
	Options
	fleetID string
	keeper  *migrate.Keeper
	member  *fleet.Member    // nil outside a fleet
	permit  *topology.Permit // likewise

	base       atomic.Pointer[topology.Layout] // as the file has it
	stage      atomic.Pointer[stage]
	checked    atomic.Pointer[Checked] // the last plan to pass the checks
	meter      migrate.Meter
	conflicts  atomic.Int64
	unfinished atomic.Bool // see noticeUnfinished

	driver, tending, counting *pause.Task
	stranded                  []topology.Plan // the changes of placement since the last that moved keys
}

// A stage is what a pool routes by now, which during a migration need not be its file's plan.
type stage struct {
	fleet.State
	base    *topology.Layout // the file that it was made from; nil until the pool starts
	drained bool             // no request is routed by an earlier stage
	// mover is nil if no key is to move. Once the file's plan has ended, it is for Mover.Tidy.
	mover   *migrate.Mover
	moving  *pause.Task
	history *migrate.History
}

// New returns a pool that contacts nothing until it is started.
func New(layout *topology.Layout, o Options) *Pool {
	p := &Pool{Options: o}
	p.base.Store(layout)
	p.stage.Store(&stage{State: fleet.State{Plan: layout.Plan()}})
	if o.Registry != nil {
		p.member = fleet.NewMember(o.Registry, o.Etcd, o.Name, host{p}, &p.meter, o.Log)
		p.fleetID, p.permit = fleet.ID(o.Etcd, o.Name), p.member.Permit
	}
	p.keeper = migrate.NewKeeper(p.fleetID, p.newStore, o.Log)
	return p
}

func (p *Pool) newStore() migrate.Store {
	if p.permit == nil {
		return p.NewStore("")
	}
	return p.NewStore(p.permit.LinkName)
}

// Permit is nil outside a fleet.
func (p *Pool) Permit() *topology.Permit { return p.permit }

// Base returns the layout as the file has it.
func (p *Pool) Base() *topology.Layout { return p.base.Load() }

// Eject notes which shards are ejected. None is while keys move.
func (p *Pool) Eject(shards []*topology.Shard) { p.base.Store(p.Base().WithEjected(shards)) }

// IsMoving reports whether the pool routes by a plan.
func (p *Pool) IsMoving() bool { return p.stage.Load().From != "" }

// Start takes up the file's layout.
func (p *Pool) Start() {
	if p.resume(nil); p.member != nil {
		p.Tasks.Go(p.member.Run)
	}
}

// Close is for when its tasks have ended.
func (p *Pool) Close() {
	p.stage.Load().history.Close()
	p.checked.Swap(nil).Discard()
	p.keeper.Close()
}

// follow is enter for a goroutine that does not hold Changing.
func (p *Pool) follow(ctx context.Context, state fleet.State) error {
	if !p.Changing.LockUnless(ctx.Done()) {
		return ctx.Err()
	}
	defer p.Changing.Unlock()
	if p.Running.Err() != nil || !p.Base().Plan().Covers(state.Plan) {
		return topology.ErrRetired
	}
	return p.enter(state)
}

// enter routes by a state, which the base must know.
func (p *Pool) enter(state fleet.State) error {
	base, old := p.Base(), p.stage.Load()
	next := *old
	next.State = state
	// A proxy that has been away can meet the same plan again, with a rollback in between.
	isNewPlan := old.Plan != state.Plan || old.history == nil || old.Generation != 0 && old.Generation != state.Generation
	switch {
	case old.base != base || isNewPlan:
		old.moving.Stop()
		if isNewPlan {
			old.history.Close()
			next.history = p.checked.Load().takeHistory(state.Plan)
		}
		layout := base.For(state.Plan)
		next.base, next.mover, next.moving = base, nil, nil
		if state.From != "" {
			next.mover = migrate.NewMover(layout, p.keeper, p.permit, next.history)
			layout.Mover = next.mover
		} else if base.Plan().From != "" && base.Fingerprint == state.To {
			next.mover = migrate.NewMover(base, p.keeper, p.permit, next.history)
			next.mover.SetClosed(nil)
		}
		if next.mover != nil {
			next.moving = p.Tasks.Go(next.mover.Run)
		}
		next.drained = p.Clients.Route(layout)
	case !old.drained:
		next.drained = p.Clients.Drain()
	}
	p.stage.Store(&next)
	if !next.drained {
		return errUndrained
	}
	if state.Phase == migrate.Moving {
		next.mover.SetClosed(nil)
	}
	if state.Phase == migrate.Moving && (old.Phase != migrate.Moving || !old.drained || old.Plan != state.Plan) {
		p.Log.Info("keys are moving", "from", state.From, "to", state.To)
	} else if old.From != "" && state.Plan == (topology.Plan{To: old.To}) && base.Plan() == old.Plan {
		p.Log.Info("every key has moved; migrate_from can go")
	}
	return nil
}
