package reshard

import (
	"context"
	"fmt"
	"slices"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// checkAddresses refuses a file that gives a shard in use a server without its keys, since a change
// of address moves none. It takes a replica, another way to write the address, and any server in
// place of one that is dead or empty.
func (p *Pool) checkAddresses(ctx context.Context, f *file, plan topology.Plan, record migrate.Record) error {
	owners, _ := p.describe(plan.To)
	sources, _ := p.describe(plan.From)
	inUse := slices.Concat(owners.Shards, sources.Shards)
	for _, line := range f.Shards {
		server := topology.DescribeShard(line).Server()
		i := slices.IndexFunc(inUse, func(s topology.DescribedShard) bool { return s.Name == line.Name })
		if i < 0 || inUse[i].Server() == server || line.Abandon {
			continue
		}
		was := inUse[i]
		if slices.ContainsFunc(f.placement.Shards, func(s topology.DescribedShard) bool {
			return s.Server() == was.Server() && slices.Contains(inUse, s)
		}) {
			continue // one of a server's names is getting a server of its own, which changes the placement
		}
		isAnothers := slices.ContainsFunc(inUse, func(s topology.DescribedShard) bool { return s.Server() == server })
		if isAnothers || !p.hasKeysOf(ctx, f, line, record) && p.stillHasKeys(ctx, f, was) {
			return fmt.Errorf("shard %s has its keys at %s, and the file gives it %s, which moves none; "+
				"to move them, add the new server under another name, and keep this one's line with drain: true", line.Name, was.Server(), server)
		}
	}
	return nil
}

// hasKeysOf is false for a server that has left the pool, whatever it has come back with.
func (p *Pool) hasKeysOf(ctx context.Context, f *file, line config.Shard, record migrate.Record) bool {
	found := p.askServer(ctx, f.Pool, line)
	hasLeft := found.record.Generation > 0 && found.record.Generation < record.Generation && found.record.Layouts.ID == record.Layouts.ID
	return found.keys != nil && !hasLeft
}

// stillHasKeys takes it that a server which refuses to say has.
func (p *Pool) stillHasKeys(ctx context.Context, f *file, was topology.DescribedShard) bool {
	line := p.memory.Load().lines[was.Name]
	if topology.DescribeShard(line).Server() != was.Server() {
		line = config.Shard{Name: was.Name, Addr: was.Addr, Master: was.Master, TLS: was.TLS}
	}
	found := p.askServer(ctx, f.Pool, line)
	return found.keys != nil || found.err != nil && was.Master == "" && !migrate.IsSilence(found.err)
}
