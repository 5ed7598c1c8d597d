package reshard

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// clearTime bounds the work on a restarted shard's old copies that a reload waits for.
const clearTime = time.Minute

// A checkedPlan has passed the checks.
type checkedPlan struct {
	plan       topology.Plan
	generation int64
	survey     *migrate.Survey
	history    atomic.Pointer[migrate.History] // until a stage takes it
}

// discard is for one that will not be used. It may be nil.
func (c *checkedPlan) discard() {
	if c != nil {
		c.history.Swap(nil).Close()
	}
}

// takeHistory returns an empty one unless the checks have left one for the plan.
func (c *checkedPlan) takeHistory(plan topology.Plan) *migrate.History {
	if c != nil && c.plan == plan {
		if history := c.history.Swap(nil); history != nil {
			return history
		}
	}
	return new(migrate.History)
}

// Check refuses an edit that would lose track of keys, given the file's other pools.
func (p *Pool) Check(edit *Edit, others map[string]*topology.Layout) (err error) {
	edit.checked, err = p.check(edit.Layout, others)
	return err
}

// check returns nil unless the layout starts a migration.
func (p *Pool) check(next *topology.Layout, others map[string]*topology.Layout) (*checkedPlan, error) {
	if !p.permit.ValidAt(time.Now()) || p.stage.Load().base == nil {
		return nil, nil // it serves nothing, and the new file may be the cure
	}
	ctx := p.Running
	defer p.keeper.Close() // a file that is refused takes its shards with it
	now, plan, past := p.planInEffect(ctx), next.Plan(), migrate.Unknown
	switch {
	case now.From != "" && plan != now && plan != now.Reversed():
		return nil, errors.New("keys are still moving and this would abandon some; " +
			"wait for ringproxy status to say that every key has moved, or swap the two layouts")
	case plan.From == "" && plan.To != now.To && p.member != nil:
		return nil, errors.New("in a fleet the placement can change only with migrate_from or reshard: auto")
	case plan.From == "" && p.drainsInUse(next.Config, now) != "":
		return nil, fmt.Errorf("shard %s has drain: true, and its keys would be left behind; add reshard: auto", p.drainsInUse(next.Config, now))
	case plan.From == "":
		return nil, p.clearOldCopies(ctx, plan)
	case plan == now || plan.To == now.To && p.hasEnded(plan):
		return nil, p.checkPools(ctx, next, others)
	case plan.From != now.To && p.isLate(ctx, next):
		past = migrate.InUse
	case plan.From != now.To:
		return nil, fmt.Errorf("migrate_from is not the layout in use, whose shards are %s; "+
			"it must have those, with their weights, ring and pins", shardNames(p.Base().For(topology.Plan{To: now.To})))
	case now.From != "":
		past = migrate.Undoing
	case p.member == nil:
		past = migrate.Unused
	}
	checked, err := p.checkPlan(ctx, next, migrate.Setting{Past: past, Others: others, Generation: p.nextGeneration()})
	if err != nil {
		return nil, fmt.Errorf("keys cannot be moved: %w%s", err, abandonAdvice(next))
	}
	return checked, nil
}

// drainsInUse returns the name of a drained shard that has keys by a plan, or "".
func (p *Pool) drainsInUse(next config.Pool, now topology.Plan) string {
	for _, line := range next.Shards {
		if line.Drain && !line.Abandon && p.isInUse(line.Name, now) {
			return line.Name
		}
	}
	return ""
}

// hasEnded is for a plan whose new placement is the one in use.
func (p *Pool) hasEnded(plan topology.Plan) bool {
	record := p.keeper.Record()
	return p.member != nil || plan == p.Base().Plan() || record.Plan == plan && !record.IsUnfinished() && p.stranded == nil
}

// nextGeneration is 0 without a fleet, since the shards' record has to be read first.
func (p *Pool) nextGeneration() int64 {
	if p.member == nil {
		return 0
	}
	return p.stage.Load().Generation + 1
}

func shardNames(layout *topology.Layout) string {
	var names []string
	for _, shard := range layout.Shards {
		names = append(names, shard.Name)
	}
	return strings.Join(names, ", ")
}

// hasBegun reports whether the shards show a layout's plan, or its unfinished reverse.
func (p *Pool) hasBegun(ctx context.Context, layout *topology.Layout) (bool, []migrate.Sighting) {
	seen := p.keeper.Look(ctx, layout.Shards, layout.Config.Timeout)
	begun, undoes := migrate.Traces(layout.Plan(), p.keeper.Record(), seen)
	return begun || undoes, seen
}

// isLate reports whether a layout's migration would fetch keys that were left behind on the
// way to the placement in use.
func (p *Pool) isLate(ctx context.Context, next *topology.Layout) bool {
	if p.stage.Load().Plan != (topology.Plan{To: next.Fingerprint}) {
		return false
	}
	begun, _ := p.hasBegun(ctx, next)
	record := p.keeper.Record()
	isLeft := record.To == next.Plan().From && !record.IsUnfinished()
	return (begun || isLeft) && len(p.stranded) == 0 || slices.Equal(p.stranded, []topology.Plan{next.Plan()})
}

// planInEffect leaves out a plan that the proxy was started with and has not been able to begin.
// A new shard need not answer for that, since the earlier ones are marked with it.
func (p *Pool) planInEffect(ctx context.Context) topology.Plan {
	now := p.stage.Load()
	if p.member == nil && now.Phase == migrate.Preparing {
		begun, seen := p.hasBegun(ctx, now.base)
		if !begun && !slices.ContainsFunc(seen, func(s migrate.Sighting) bool { return s.Err != nil && slices.Contains(now.base.Sources(), s.Shard) }) {
			return topology.Plan{To: now.From}
		}
	}
	return now.Plan
}

func (p *Pool) checkPools(ctx context.Context, layout *topology.Layout, others map[string]*topology.Layout) error {
	for _, other := range others {
		p.FindShards(ctx, other)
	}
	return p.keeper.CheckPools(ctx, layout, others)
}

func (p *Pool) checkPlan(ctx context.Context, layout *topology.Layout, setting migrate.Setting) (*checkedPlan, error) {
	p.FindShards(ctx, layout) // a new shard may have no address yet
	for _, other := range setting.Others {
		p.FindShards(ctx, other)
	}
	if err := p.clearOldCopies(ctx, layout.Plan()); err != nil {
		return nil, err
	}
	setting.IsPartner = p.isPartner
	survey, err := p.keeper.CheckPlan(ctx, layout, setting)
	if err != nil {
		return nil, err
	}
	for _, warning := range survey.Warnings {
		p.Log.Warn(warning)
	}
	checked := &checkedPlan{plan: layout.Plan(), generation: survey.Generation, survey: survey}
	checked.history.Store(survey.History)
	return checked, nil
}

// clearOldCopies deals with what a restart has put back on a source, before the next file makes
// that shard the keys' owner again, or forgets that it was.
func (p *Pool) clearOldCopies(ctx context.Context, plan topology.Plan) error {
	ctx, cancel := context.WithTimeout(ctx, clearTime)
	defer cancel()
	switch now := p.stage.Load(); {
	case now.mover == nil:
	case now.Phase == migrate.Moving && now.drained && now.Plan == plan.Reversed():
		// What it cannot clear meets the newer copy later, so a sick target does not bar the way back.
		_ = now.mover.Recall(ctx)
	case now.Phase == migrate.Stable:
		wait := patience(now.base) // a shard that has left the pool may be gone
		if plan.From != "" {
			wait = now.base.Config.Timeout
		}
		if err := p.tidy(ctx, now, p.keeper.Look(ctx, now.base.Shards, wait)); err != nil {
			return fmt.Errorf("a shard has come back with old copies, which cannot be cleared yet: %w", err)
		}
	}
	return nil
}

// ProbeName is what the pool goes by on its shards, so that other proxies can see it.
func (p *Pool) ProbeName() string { return "ringproxy-probe-" + p.fleetID + "-" + p.ProxyID }

func (p *Pool) isPartner(name string) bool {
	return strings.HasSuffix(name, p.ProxyID) || p.fleetID != "" && strings.Contains(name, "-"+p.fleetID+"-")
}
