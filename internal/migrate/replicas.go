package migrate

import (
	"context"
	"fmt"
	"time"

	"github.com/ringproxy/ringproxy/internal/topology"
)

// replicaGrace is how long a replica that has left its master is still waited for, where no
// Sentinel or Cluster can say whether it is dead or is being promoted.
const replicaGrace = 30 * time.Second

// A replicaCount is the most replicas that one run of a shard has had of late.
type replicaCount struct {
	run  string
	most int
	seen time.Time // when it last had so many
}

func (c replicaCount) seeing(server Server) replicaCount {
	if server.Run != c.run || server.Replicas >= c.most || time.Since(c.seen) > replicaGrace {
		return replicaCount{server.Run, server.Replicas, time.Now()}
	}
	return c
}

// replicate returns nil once every server that could take a shard's place has what the store
// has written to it. The replicas that follow it now are too few to go by: one that is
// promoted leaves its master, which goes on taking writes until the proxy hears of it.
func (k *Keeper) replicate(ctx context.Context, store Store, shard *topology.Shard, run string, wait time.Duration) error {
	if store.IsCache() {
		return nil
	}
	server, err := store.Inspect(ctx, shard)
	if err != nil {
		return err
	}
	if k.observe(shard, server, false); server.Run != run {
		return errServerChanged
	}
	want := max(server.Replicas, int(shard.Standbys.Load()))
	if !shard.IsDiscovered() {
		k.mu.Lock()
		want = max(want, k.replicas[shard.Name].most)
		k.mu.Unlock()
	}
	if want == 0 {
		return nil
	}
	got := server.Replicas
	if got >= want {
		got, err = store.Replicate(ctx, shard, want, wait)
	}
	if err == nil && got < want {
		err = fmt.Errorf("only %d of the %d replicas that could take its place are keeping up with it", got, want)
	}
	return err
}
