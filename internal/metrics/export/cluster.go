package export

import "github.com/ringproxy/ringproxy/internal/metrics"

var (
	clusterUp        = define(gauge, "cluster_up", "1 if a node of the Redis Cluster answers and every slot has a master, else 0.", "pool", "cluster")
	clusterRefreshes = define(counter, "cluster_refreshes_total", "Times that the nodes have been asked for their slots.", "pool", "cluster")
	clusterOpenSlots = define(gauge, "cluster_open_slots", "Slots whose keys are on their way between two masters.", "pool", "cluster")
	clusterRedirects = define(counter, "cluster_redirects_total", "Requests that a Cluster did not run, and that the proxy is to send again.", "pool", "kind")
	shardSlots       = define(gauge, "shard_slots", "The slots that a Cluster's master has.", "pool", "shard")
)

func (e emitter) clusters(r Report) {
	if len(r.Clusters) == 0 {
		return
	}
	for _, c := range r.Clusters {
		e.value(clusterUp, truth[c.Problem == ""], r.Name, c.Name)
		e.value(clusterRefreshes, float64(c.Refreshes), r.Name, c.Name)
		e.value(clusterOpenSlots, float64(len(c.OpenSlots)), r.Name, c.Name)
	}
	for kind, n := range r.Counters.Redirects {
		e.value(clusterRedirects, float64(n), r.Name, metrics.Redirect(kind).String())
	}
	for _, shard := range r.Shards {
		if shard.Cluster != "" {
			e.value(shardSlots, float64(shard.Slots), r.Name, shard.Name)
		}
	}
}
