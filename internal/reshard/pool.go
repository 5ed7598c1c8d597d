// Package reshard takes one pool of one proxy through its plans, alone or in a fleet. It
// decides what the pool routes by, and knows neither protocols nor clients.
//
// A plan comes from the base, a layout that has both its placements. With migrate_from that is the
// file's. Under reshard: auto the files named auto_*.go make it from the file and the shards' record,
// and put it through the same checks and steps.
//
// Whoever changes a pool's stage holds Options.Changing, as the callers of Start, Read, Check and
// Change do. The other methods are for any goroutine.
package reshard

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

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
	// NewLayout makes one that is to follow the base.
	NewLayout func(config.Pool) (*topology.Layout, error)
	// Prepare is given each new base before any client is.
	Prepare func(*topology.Layout)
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
	gate    *topology.Permit // see Permit

	file             atomic.Pointer[file]
	base             atomic.Pointer[topology.Layout]
	stage            atomic.Pointer[stage]
	checked          atomic.Pointer[checkedPlan] // the last plan to pass the checks
	meter            migrate.Meter
	conflicts        atomic.Int64
	unfinished       atomic.Bool               // see noticeUnfinished
	ended            atomic.Pointer[time.Time] // when it last saw a migration end
	obstacle, unkept atomic.Pointer[string]    // why steer cannot go on, and why the record is on no shard
	strays           atomic.Pointer[string]    // what the first start has found, until a reload
	verdicts         atomic.Pointer[verdicts]
	memory           atomic.Pointer[memory]
	settled          chan struct{} // see Settled

	driver, tending, counting, watching, steering *pause.Task
	isStarted                                     bool
	stranded                                      []topology.Plan // the changes of placement since the last that moved keys
}

// A stage is what a pool routes by now, which during a migration need not be its base's plan.
type stage struct {
	fleet.State
	base    *topology.Layout // which it was made from; nil until the pool routes
	drained bool             // no request is routed by an earlier stage
	// mover is nil if no key is to move. Once the base's plan has ended, it is for Mover.Tidy.
	mover   *migrate.Mover
	moving  *pause.Task
	history *migrate.History
}

// New returns a pool that contacts nothing until it is started.
func New(layout *topology.Layout, o Options) *Pool {
	p := &Pool{Options: o, settled: make(chan struct{})}
	p.file.Store(newFile(layout))
	p.memory.Store(new(memory).with(layout))
	p.base.Store(layout)
	p.stage.Store(&stage{State: fleet.State{Plan: layout.Plan()}})
	if o.Registry != nil {
		p.member = fleet.NewMember(o.Registry, o.Etcd, o.Name, host{p}, &p.meter, o.Log)
		p.fleetID, p.permit = fleet.ID(o.Etcd, o.Name), p.member.Permit
	}
	if p.gate = p.permit; p.gate == nil && p.file.Load().isAuto() {
		p.gate = new(topology.Permit)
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

// Permit is nil if the pool has started with a file that alone says where its keys are.
func (p *Pool) Permit() *topology.Permit { return p.gate }

// Settled closes once a pool that has started routes, or has tried once to find its layout.
func (p *Pool) Settled() <-chan struct{} { return p.settled }

// Base returns the layout that has every placement that the pool may route by.
func (p *Pool) Base() *topology.Layout { return p.base.Load() }

// Eject notes which shards are ejected. None is while keys move.
func (p *Pool) Eject(shards []*topology.Shard) { p.base.Store(p.Base().WithEjected(shards)) }

// IsMoving reports whether the pool routes by a plan.
func (p *Pool) IsMoving() bool { return p.stage.Load().From != "" }

// Start takes up the file's layout, or under reshard: auto sets about finding the one in use.
func (p *Pool) Start() {
	if p.isStarted = true; p.file.Load().isAuto() {
		p.steering = p.Tasks.Go(p.steer)
		return
	}
	p.begin()
	close(p.settled)
}

// begin routes by the base for the first time.
func (p *Pool) begin() {
	p.obstacle.Store(nil)
	if p.resume(nil); p.member != nil {
		p.Tasks.Go(p.member.Run)
	} else if p.gate != nil {
		p.gate.Extend(time.Now().AddDate(100, 0, 0))
	}
}

// Close is for when its tasks have ended.
func (p *Pool) Close() {
	if p.file.Load().isAuto() && p.stage.Load().base != nil {
		// A client's flush may just have taken the record away, and an edit may be about to come.
		ctx, cancel := context.WithTimeout(context.Background(), time.Second/2)
		defer cancel()
		p.renew(ctx, p.Base())
	}
	p.stage.Load().history.Close()
	p.checked.Swap(nil).discard()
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
		p.noteEnd()
	}
	return nil
}

func (p *Pool) noteEnd() {
	if p.ended.Store(new(time.Now())); p.file.Load().isAuto() {
		p.Log.Info("every key has moved")
	} else {
		p.Log.Info("every key has moved; migrate_from can go")
	}
}
