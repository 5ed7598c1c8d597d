package reshard

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/fleet"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// lingerTime is how long a plan stays in the base after its end. A source that restarts from an
// older dump meanwhile is swept again; see Pool.tidy.
const lingerTime = 10 * time.Minute

var errOldFile = errors.New("this proxy's file has a layout that the fleet has left, so it goes by the fleet's; " +
	"give it the other proxies' file, or to move the keys back, give this one to every proxy and reload")

// A position is where a pool's keys are.
type position struct {
	// Plan is what clients are routed by, or are about to be.
	topology.Plan
	// earlier is the placement before To, if that is known.
	earlier string
	// behind is one that still has keys, though clients have been using To alone.
	behind string
	// record and fleet are what the rest goes by. Read again, they could tell of a later plan.
	record migrate.Record
	fleet  fleet.Agreement
}

func (p *Pool) position() position {
	now, record := p.stage.Load(), p.keeper.Record()
	at := position{Plan: now.Plan, record: record}
	if p.member != nil {
		at.fleet = p.member.Agreement()
	}
	// A fleet's new plan shows in the record or in etcd, whichever is read first, before the stage has it.
	switch base := p.Base().Plan(); {
	case at.fleet.To == "":
	case record.Generation > at.fleet.Generation && record.IsUnfinished() && record.Plan == base:
		at.Plan = base
	case at.fleet.From != "" || !base.Covers(at.fleet.Plan) || !p.permit.ValidAt(time.Now()):
		at.Plan = at.fleet.Plan
	}
	if record.To == at.To {
		at.earlier = record.From
	}
	switch {
	case p.member != nil || at.From != "":
	case record.To != at.To:
		at.behind = record.To
	case record.IsUnfinished():
		at.behind = record.From
	}
	if _, ok := p.describe(at.behind); !ok {
		at.behind = ""
	}
	return at
}

// course returns the plan that the base should have for a file, which follows the last one. With an
// error, which says why the keys cannot go where the file places them, that is the plan in effect.
func (p *Pool) course(f, last *file, at position) (topology.Plan, error) {
	next, earlier := topology.Plan{From: at.To, To: f.fingerprint}, cmp.Or(at.From, at.behind, at.earlier)
	if p.member != nil && at.fleet.To == "" {
		return at.Plan, nil // a fleet's first state must be the layout in use
	}
	if f.fingerprint != at.To && p.isOld(f, at.record) && !slices.Contains(at.fleet.Wanted, next) {
		return at.Plan, errOldFile
	}
	if f.fingerprint != earlier {
		if err := p.checkLines(f, last, at); err != nil {
			return at.Plan, err
		}
	}
	switch {
	case at.behind != "":
		return topology.Plan{From: at.behind, To: at.To}, nil
	case at.From != "" && f.fingerprint != at.From: // any other edit waits its turn
		return at.Plan, nil
	case f.fingerprint != at.To:
		return next, nil
	case p.lingers(f):
		return p.Base().Plan(), nil
	}
	return at.Plan, nil
}

// isOld reports whether a fleet has had a file before, and nobody has asked this proxy for it since.
func (p *Pool) isOld(f *file, record migrate.Record) bool {
	_, wasUsed := record.Layouts.Used[f.id]
	return p.member != nil && wasUsed && f.readAt != record.Generation
}

// checkLines refuses a file that lacks a shard with keys. One that a rollback is emptying has had
// no line in the last file either.
func (p *Pool) checkLines(f, last *file, at position) error {
	owners, _ := p.describe(at.To)
	sources, _ := p.describe(cmp.Or(at.From, at.behind))
	for _, s := range slices.Concat(owners.Shards, sources.Shards) {
		if f.hasLine(s.Name) || at.From != "" && !owners.Has(s.Name) && !last.hasLine(s.Name) {
			continue
		}
		renamed := slices.IndexFunc(f.Shards, func(line config.Shard) bool {
			return topology.DescribeShard(line).Server() == s.Server() && !owners.Has(line.Name)
		})
		switch {
		case len(f.Cluster) > 0:
			return fmt.Errorf("shard %s holds keys; to move them into a Cluster, give the shards under migrate_from", s.Name)
		case renamed >= 0:
			return fmt.Errorf("shard %s holds keys, and the file calls its server %s; names place keys, so give it name: %[1]q", s.Name, f.Shards[renamed].Name)
		}
		return errLacks(s)
	}
	return nil
}

func errLacks(s topology.DescribedShard) error {
	return fmt.Errorf("shard %s (%s) holds keys, and the file lacks it; keep its line, with drain: true, "+
		"until ringproxy status says that it is empty. If it is dead for good, add abandon: true. With no file, use --drain or --abandon", s.Name, s.Server())
}

// lingers reports whether the base's plan, which has ended in a file's placement, is to stay.
func (p *Pool) lingers(f *file) bool {
	plan, ended := p.Base().Plan(), p.ended.Load()
	sources, _ := p.describe(plan.From)
	return plan.To == f.fingerprint && ended != nil && time.Since(*ended) < lingerTime && f.EjectAfter == 0 && sources.Shards != nil &&
		!slices.ContainsFunc(sources.Shards, func(s topology.DescribedShard) bool { return !f.hasLine(s.Name) }) &&
		!slices.ContainsFunc(p.Base().Config.Earlier().Shards, func(s config.Shard) bool { return s.Abandon }) // whose copies must stay where they are
}
