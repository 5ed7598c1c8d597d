package reshard

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/pause"
	"github.com/ringproxy/ringproxy/internal/topology"
)

const (
	steerInterval = 250 * time.Millisecond
	// retryInterval is the most between two tries at a plan, unless its checks are slow.
	retryInterval = 4 * time.Second
	lostProblem   = "no key is served until the layout in use is known"
)

// steer makes the reloads that an operator would make with migrate_from, for as long as the pool is open.
func (p *Pool) steer(ctx context.Context) {
	settle := sync.OnceFunc(func() {
		select {
		case <-p.settled:
		default:
			close(p.settled)
		}
	})
	defer settle()
	for wait := time.Duration(0); pause.For(ctx, wait) && p.Changing.LockUnless(ctx.Done()); {
		began, wasLost := time.Now(), p.stage.Load().base == nil
		if p.Running.Err() == nil {
			err := p.steerOnce(ctx)
			p.noteObstacle(cmp.Or(p.checkUnlisted(), err))
		}
		isLost := p.stage.Load().base == nil
		p.Changing.Unlock()
		switch settle(); {
		case wasLost && !isLost:
			wait = 0
		case p.obstacle.Load() != nil && p.gate.ValidAt(time.Now()): // the checks scan every shard
			wait = max(steerInterval, min(2*wait, retryInterval), min(4*time.Since(began), time.Minute))
		default:
			wait = steerInterval
		}
	}
}

func (p *Pool) steerOnce(ctx context.Context) error {
	f := p.file.Load()
	switch {
	case p.stage.Load().base == nil && f.isAuto():
		return p.findLayout(ctx, f)
	case p.stage.Load().base == nil: // a reload has taken reshard: auto out
		p.begin()
	}
	if !f.isAuto() {
		return nil
	}
	at := p.position()
	plan, held := p.course(f, f, at)
	if plan == p.Base().Plan() {
		if record := p.keeper.Record(); p.member == nil && plan.From == "" && at.behind == "" && (record.To != plan.To || record.Strayed != "") {
			p.adopt(plan)
		}
		return held
	}
	layout, err := p.layoutFor(f, plan)
	if err != nil {
		return err
	}
	edit := &Edit{Layout: layout, file: f}
	if err := p.Check(edit, p.OtherPools()); err != nil {
		return err
	}
	p.Change(edit)
	return held
}

// checkUnlisted tells of a shard in use that is down and has no line, and so may lack its credentials.
func (p *Pool) checkUnlisted() error {
	f, now := p.file.Load(), p.stage.Load()
	for _, shard := range p.Base().Shards {
		if err := shard.Down(); err != nil && f.isAuto() && !f.hasLine(shard.Name) && p.isInUse(shard.Name, now.Plan) {
			return fmt.Errorf("shard %s (%s) holds keys, is not in the file, and cannot be reached: %s; give it a line, with drain: true if it is to leave",
				shard.Name, shard, topology.Cause(err))
		}
	}
	return nil
}

func (p *Pool) noteObstacle(err error) {
	if err == nil || p.Running.Err() != nil {
		p.obstacle.Store(nil)
		return
	}
	switch last := p.obstacle.Swap(new(err.Error())); {
	case last != nil && *last == err.Error():
	case p.stage.Load().base == nil || errors.Is(err, errUndescribed):
		p.Log.Warn(lostProblem, "error", err)
	default:
		p.Log.Warn("the keys stay where they are, and are served from there", "error", err)
	}
}

// adopt has a lone proxy's record, if there is one, say that the keys are where it serves them from.
func (p *Pool) adopt(plan topology.Plan) {
	record := p.keeper.Record()
	if record.To == plan.To {
		plan = record.Plan // whose earlier file is still the rollback
	}
	if record.Generation > 0 && p.member == nil {
		p.keeper.Advance(record.Generation+1, plan, migrate.Stable)
	}
}

// keepLayout keeps a lone proxy's record on the shards while no key moves. The first is made only
// once every shard has shown that it has none.
func (p *Pool) keepLayout(ctx context.Context, base *topology.Layout) {
	for wait := time.Duration(0); pause.For(ctx, wait); wait = restingInterval(base) {
		seen := p.renew(ctx, base)
		if seen == nil {
			seen = p.keeper.Look(ctx, base.Shards, patience(base))
			if p.keeper.Record().Generation == 0 && migrate.AllAnswered(heeded(base, seen)) == nil && p.strays.Load() == nil {
				p.keeper.Advance(1, base.Plan(), migrate.Stable)
				seen = p.renew(ctx, base)
			}
		}
		if p.keeper.Record().Generation > 0 {
			p.keeper.Trust(migrate.Record{})
		}
		p.noteUnkept(ctx, seen)
	}
}

// noteUnkept tells of shards that answer and will not hold the record. A restart could not then
// know of an edit.
func (p *Pool) noteUnkept(ctx context.Context, seen []migrate.Sighting) {
	var problem *string
	for _, s := range seen {
		if s.Err == nil || s.Record.Generation > 0 {
			problem = nil
			break
		} else if s.Shard.Up() && !migrate.IsSilence(s.Err) {
			problem = new("no shard holds the record of the layout, so a restart with other shards would leave keys behind: " + migrate.AllAnswered([]migrate.Sighting{s}).Error())
		}
	}
	if ctx.Err() == nil && p.unkept.Swap(problem) == nil && problem != nil {
		p.Log.Warn(*problem)
	}
}
