package doctor

import (
	"context"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/abilities"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// minLeases is how many private links a shard should have room for, at the least.
const minLeases = 100

// isFull matches what a server says as it turns a client away.
var isFull = regexp.MustCompile(`max number of clients|Too many open connections`)

func (e *exam) clientsSetting() string {
	if e.layout.Config.Protocol == config.Memcached {
		return "-c"
	}
	return "maxclients"
}

func (e *exam) checkServers(ctx context.Context) {
	for _, shard := range e.layout.Shards {
		if err := shard.Down(); shard.Cluster != nil && err != nil {
			e.find(Problem, "down", shard, "it cannot serve every slot: "+topology.Cause(err), "run redis-cli --cluster check on one of its nodes")
		}
	}
	shards := slices.DeleteFunc(slices.Clone(e.routed.Shards), func(s *topology.Shard) bool { return s.Cluster != nil && s.Cluster.Whole == s })
	facts, errs := make([]abilities.Facts, len(shards)), make([]error, len(shards))
	var asking sync.WaitGroup
	for i, shard := range shards {
		asking.Go(func() {
			facts[i], errs[i] = e.backend.Examine(ctx, shard, e.layout.Config.Timeout, trials(e.layout.Config))
		})
	}
	asking.Wait()
	e.facts = map[*topology.Shard]abilities.Facts{}
	byIdentity := map[string]*topology.Shard{}
	for i, shard := range shards {
		switch f := facts[i]; {
		case errs[i] != nil && isFull.MatchString(errs[i].Error()):
			e.find(Problem, "maxclients", shard, "it has no room for another client", "raise the server's "+e.clientsSetting())
		case errs[i] != nil:
			e.find(Problem, "down", shard, fmt.Sprintf("it is down at %s: %s", shard, topology.Cause(errs[i])), "start it, or correct its address, password or TLS")
		case f.Passing != "" && !f.IsReplica:
			e.find(Problem, "down", shard, "it cannot serve now: "+f.Passing, "wait until it has loaded its data, or stop its script with SCRIPT KILL")
		case f.Identity != "" && byIdentity[f.Identity] != nil:
			e.find(Problem, "same_server", shard, "it is the same server as shard "+byIdentity[f.Identity].Name, "give each shard a server of its own")
		default:
			e.facts[shard], byIdentity[f.Identity] = f, shard
			e.checkServer(shard, f)
		}
	}
}

func (e *exam) checkServer(shard *topology.Shard, f abilities.Facts) {
	if f.IsReplica {
		e.find(Problem, "replica", shard, "it is a replica, and takes no writes", "give the shard its master's address, or promote it with REPLICAOF NO ONE")
	}
	if f.IsClusterNode && shard.Cluster == nil {
		e.find(Problem, "cluster_node", shard, "it is a node of a Redis Cluster", "list it under cluster in place of shards")
	}
	if f.Denied[selectOf(e.layout.Config)] == abilities.NoSuchDatabase {
		e.find(Problem, "database", shard, fmt.Sprintf("it has no database %d, which is the pool's db", e.layout.Config.DB), "lower db, or raise the server's databases")
	}
	if f.RefusesWrites != "" && !f.IsReplica {
		e.find(levelOf(takesWrites(e.layout.Config)), "writes", shard, "it refuses writes: "+f.RefusesWrites,
			"give it the memory, the disk or the replicas that it is short of")
	}
	// Each worker has a link for small values and one for large, and the probe has two.
	shared, leases := 2*e.workers+2, e.layout.Config.Limits.LeasesPerShard
	if e.layout.Config.Protocol == config.Memcached {
		leases = 0
	}
	switch free := f.MaxClients - f.Clients; {
	case f.MaxClients == 0:
	case free < shared+min(leases, minLeases):
		e.find(Problem, "maxclients", shard, fmt.Sprintf("its limit of %d clients leaves room for %d, and one proxy needs %d", f.MaxClients, free, shared+min(leases, minLeases)),
			"raise the server's "+e.clientsSetting())
	case f.MaxClients < shared+leases:
		e.find(Note, "maxclients", shard, fmt.Sprintf("it takes %d clients, and one proxy may open %d if its clients block, watch or subscribe", f.MaxClients, shared+leases),
			"raise the server's maxclients, or lower limits.leases_per_shard")
	}
}

func (e *exam) noteDifferences() {
	for _, aspect := range []struct {
		check, what string
		of          func(abilities.Facts) string
	}{
		{"version", "versions", func(f abilities.Facts) string { return f.Version }},
		{"eviction", "eviction policies", func(f abilities.Facts) string { return f.Eviction }},
		{"persistence", "persistence", func(f abilities.Facts) string { return f.Persistence }},
	} {
		if groups := groupShards(e.routed.Shards, func(s *topology.Shard) string { return aspect.of(e.facts[s]) }); len(groups) > 1 {
			e.find(Note, aspect.check, nil, "the shards differ in "+aspect.what+": "+strings.Join(groups, "; "), "")
		}
	}
}

// groupShards words each value with the shards that have it. It leaves out the empty one.
func groupShards(shards []*topology.Shard, valueOf func(*topology.Shard) string) (groups []string) {
	names := map[string][]string{}
	for _, shard := range shards {
		names[valueOf(shard)] = append(names[valueOf(shard)], shard.Name)
	}
	delete(names, "")
	for _, value := range slices.Sorted(maps.Keys(names)) {
		groups = append(groups, value+" on "+strings.Join(names[value], ", "))
	}
	return groups
}
