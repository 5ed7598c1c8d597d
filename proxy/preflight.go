package proxy

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ringproxy/ringproxy/internal/fleet"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/redis"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// preflightTime bounds the checks before a migration.
const preflightTime = time.Minute

// checkChange refuses a file that would lose track of keys. If the file starts a migration
// it runs the preflight, and says so.
func (p *pool) checkChange(next *topology.Layout) (checked bool, err error) {
	if p.isUnsure() || p.watch == nil {
		return false, nil // it serves nothing, and the new file may be the cure
	}
	ctx, cancel := context.WithTimeout(p.proxy.running, preflightTime)
	defer cancel()
	now, plan, past := p.planInEffect(ctx), next.Plan(), migrate.Unknown
	switch {
	case now.From != "" && plan != now && plan != now.Reversed():
		return false, errors.New("keys are still moving and this would abandon some; " +
			"wait for ringproxy status to say that migrate_from can go, or swap the two layouts")
	case plan.From == "" && plan.To != now.To && p.member != nil:
		return false, errors.New("in a fleet the placement can change only with migrate_from")
	case plan.From == "" || plan == p.Plan() && plan.From != now.To || plan == now || plan.To == now.To && p.member != nil:
		return false, nil
	case plan.From != now.To && p.isLate(ctx, next):
		past = migrate.InUse
	case plan.From != now.To:
		return false, fmt.Errorf("migrate_from is not the layout in use, whose shards are %s; "+
			"it must have those, with their weights, ring and pins", shardNames(p.layout.Load().For(topology.Plan{To: now.To})))
	case now.From == "" && p.member == nil:
		past = migrate.Unused
	}
	if err := p.preflight(ctx, next, past); err != nil {
		return false, fmt.Errorf("keys cannot be moved: %w", err)
	}
	return true, nil
}

func shardNames(layout *topology.Layout) string {
	var names []string
	for _, shard := range layout.Shards {
		names = append(names, shard.Name)
	}
	return strings.Join(names, ", ")
}

// isLate reports whether a layout's migration would fetch keys that were left behind on the
// way to the placement in use.
func (p *pool) isLate(ctx context.Context, next *topology.Layout) bool {
	if p.layout.Load().Plan() != (topology.Plan{To: next.Fingerprint}) {
		return false
	}
	store := p.newStore()
	defer store.Close()
	begun, _ := migrate.HasBegun(ctx, next, store) // a shard that does not answer shows nothing
	return begun && len(p.stranded) == 0 || slices.Equal(p.stranded, []topology.Plan{next.Plan()})
}

// planInEffect leaves out a plan that the proxy was started with and has not been able to begin.
func (p *pool) planInEffect(ctx context.Context) topology.Plan {
	now := p.stage.Load()
	if p.member == nil && now.Phase == fleet.Preparing {
		store := p.newStore()
		defer store.Close()
		if begun, err := migrate.HasBegun(ctx, now.base, store); !begun && err == nil {
			return topology.Plan{To: now.From}
		}
	}
	return now.Plan
}

func (p *pool) preflight(ctx context.Context, layout *topology.Layout, past migrate.Past) error {
	if now := p.stage.Load(); now.Phase == fleet.Moving && now.drained && p.member == nil && layout != p.base.Load() {
		// A rehearsal must not meet a key going the other way. A mover that is not open yet
		// moves none, and would grant no hold until this reload had ended.
		held := make(chan func(), 1)
		now.mover.Hold(func(release func(), _ error) { held <- release })
		if release := <-held; release != nil {
			defer release()
		}
	}
	redis.AskSentinels(ctx, layout, p.log, p.relay.Reconnect) // a new shard may have no address yet
	store := p.newStore()
	defer store.Close()
	return migrate.Preflight(ctx, layout, store, p.member != nil, past)
}
