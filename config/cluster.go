package config

import (
	"fmt"
	"slices"

	"github.com/ringproxy/ringproxy/internal/endpoint"
)

// checkCluster also reads the password files into p's own slice.
func (p Pool) checkCluster(found *problems, path string) {
	checkName(found, path+".cluster_name", p.ClusterName)
	for _, clash := range []struct {
		key, why string
		used     bool
	}{
		{"cluster", "is for Redis pools only", p.Protocol == Memcached},
		{"shards", "cannot be given with cluster; to move keys between the two, put the earlier one under migrate_from", len(p.Shards) > 0},
		{"ring", "does not go with cluster, which places keys by its slots; an earlier ring belongs under migrate_from", p.Ring != defaultRing},
		{"pins", "do not go with cluster, which places keys by its slots; earlier pins belong under migrate_from", len(p.Pins) > 0},
		{"db", "must be 0, since a Redis Cluster has only that database", p.DB != 0},
		{"eject_after", "does not go with cluster, which has its own failover", p.EjectAfter > 0},
	} {
		if clash.used {
			found.add(path+"."+clash.key, "%s", clash.why)
		}
	}
	var shared endpoint.Endpoint
	for i := range p.Cluster {
		seed, at := &p.Cluster[i], fmt.Sprintf("%s.cluster[%d]", path, i)
		readPassword(found, at, seed.PasswordFile, &seed.Password)
		e, err := endpoint.Parse(seed.Addr)
		switch login := seed.login(); {
		case seed.Name != "" || seed.Master != "" || seed.Weight != 0 || seed.Drain || seed.Abandon:
			found.add(at, "takes no name, master, weight or drain; give just a node's address, such as 127.0.0.1:6379")
		case err != nil:
			found.add(at, "%v", err)
		case e.Network != "tcp":
			found.add(at, "must be host:port or a URL, since a Cluster's nodes tell only those")
		case e.Address == p.Listen:
			found.add(at, "%s is where this pool listens; give the address of a node", e)
		case login == endpoint.Endpoint{}:
		case shared != endpoint.Endpoint{} && login != shared:
			found.add(at, "has other credentials or TLS than an earlier node; all nodes use the same, so give them once")
		default:
			shared = login
		}
	}
}

// checkClusterNames keeps a Cluster's name apart from the other names of a migration, whose record goes by them.
func (p Pool) checkClusterNames(found *problems, pool string, earlier Pool) {
	isNamedLike := func(a, b Pool) bool {
		return a.ClusterName != "" && (a.ClusterName == b.ClusterName || slices.ContainsFunc(b.Shards, func(s Shard) bool { return s.Name == a.ClusterName }))
	}
	if isNamedLike(p, earlier) || isNamedLike(earlier, p) {
		found.add(pool+".migrate_from", "uses a name that the pool also has for a Cluster or a shard; give the new Cluster another with cluster_name")
	}
}
