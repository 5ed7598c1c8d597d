package reshard

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

var errUndescribed = errors.New("the shards' record does not say what the layout in use is; " +
	autoFirst)

// A memory has every placement and shard that this process has had in a base. Unlike the record it
// has credentials, which a rollback needs for a shard whose line has gone. It is immutable.
type memory struct {
	placements map[string]topology.Description // by fingerprint
	lines      map[string]config.Shard         // by name
}

func (m *memory) with(layout *topology.Layout) *memory {
	next := m.learning(layout.Descriptions())
	next.lines = m.linesWith(slices.Concat(layout.Config.Earlier().Shards, layout.Config.Shards))
	return next
}

func (m *memory) learning(placements map[string]topology.Description) *memory {
	next := &memory{map[string]topology.Description{}, m.lines}
	maps.Copy(next.placements, m.placements)
	maps.Copy(next.placements, placements)
	return next
}

func (m *memory) linesWith(shards []config.Shard) map[string]config.Shard {
	lines := map[string]config.Shard{}
	maps.Copy(lines, m.lines)
	for _, line := range shards {
		lines[line.Name] = line
	}
	return lines
}

// describe gives the zero Description for a placement that it does not know.
func (p *Pool) describe(fingerprint string) (_ topology.Description, ok bool) {
	if d, ok := p.memory.Load().placements[fingerprint]; ok {
		return d, true
	}
	stored, ok := p.keeper.Record().Layouts.Placements[fingerprint]
	return stored.Description, ok
}

func (p *Pool) isInUse(shard string, plan topology.Plan) bool {
	from, _ := p.describe(plan.From)
	to, _ := p.describe(plan.To)
	return from.Has(shard) || to.Has(shard)
}

// claim has the record describe a base's placements.
func (p *Pool) claim(base *topology.Layout) {
	f := p.file.Load()
	claim := migrate.Claim{ID: p.ProxyID, Placements: map[string]migrate.Placement{}, File: f.id, Fingerprint: f.fingerprint}
	for fingerprint, d := range base.Descriptions() {
		claim.Placements[fingerprint] = migrate.Placement{Pool: p.Name, At: time.Now().UnixMilli(), Description: d}
	}
	p.keeper.Claim(claim)
}

// layoutFor makes the base that a file with the plan under migrate_from would give.
func (p *Pool) layoutFor(f *file, plan topology.Plan) (*topology.Layout, error) {
	pool, err := p.poolFor(f, plan.To)
	if err == nil && plan.From != "" {
		var earlier config.Pool
		earlier, err = p.poolFor(f, plan.From)
		pool.EjectAfter, pool.MigrateFrom = 0, &config.MigrateFrom{
			Shards: earlier.Shards, Cluster: earlier.Cluster, ClusterName: earlier.ClusterName, Ring: &earlier.Ring,
			Pins: append([]config.Pin{}, earlier.Pins...), KeysPerSecond: f.KeysPerSecond,
		}
	}
	if err == nil {
		err = checkDerived(pool)
	}
	if err != nil {
		return nil, err
	}
	layout, err := p.NewLayout(pool)
	if err == nil && layout.Plan() != plan {
		return nil, errUndescribed
	}
	return layout, err
}

// poolFor returns a file's settings with the placement that has a fingerprint.
func (p *Pool) poolFor(f *file, fingerprint string) (config.Pool, error) {
	switch d, ok := p.describe(fingerprint); {
	case fingerprint == f.fingerprint:
		return f.Pool, nil
	case !ok:
		return config.Pool{}, errUndescribed
	case d.Cluster != "":
		return config.Pool{}, fmt.Errorf("the keys are in the Cluster %q, which the file lacks; to move them out, give it under migrate_from", d.Cluster)
	default:
		return d.Into(f.Pool, p.memory.Load().linesWith(f.Shards)), nil
	}
}

// checkDerived holds placements from the record to the rules of a file.
func checkDerived(pool config.Pool) error {
	plain := func(shards []config.Shard) []config.Shard {
		shards = slices.Clone(shards)
		for i := range shards {
			shards[i].Abandon, shards[i].PasswordFile = false, ""
		}
		return shards
	}
	bare := config.Pool{
		Protocol: pool.Protocol, Listen: "127.0.0.1:0", Sentinel: pool.Sentinel,
		Ring: pool.Ring, Pins: pool.Pins, Shards: plain(pool.Shards), Cluster: plain(pool.Cluster), ClusterName: pool.ClusterName,
	}
	if pool.MigrateFrom != nil {
		bare.MigrateFrom = new(*pool.MigrateFrom)
		bare.MigrateFrom.Shards = plain(pool.MigrateFrom.Shards)
	}
	if _, err := (&config.Config{Pools: map[string]config.Pool{"this": bare}}).Resolve(); err != nil {
		return fmt.Errorf("the layout in use, taken as migrate_from, does not go with the file: %w", err)
	}
	return nil
}
