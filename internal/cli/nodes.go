package cli

import (
	"context"
	"fmt"
	"log/slog"

	"github.com/ringproxy/ringproxy/internal/backend"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// withNodes asks a layout's Clusters for their nodes, and contacts nothing else. With an error, the
// layout that it returns has as a whole each Cluster that has not answered.
func withNodes(ctx context.Context, layout *topology.Layout) (_ *topology.Layout, err error) {
	for _, shard := range layout.Shards {
		if shard.Cluster == nil {
			continue
		}
		alone := &topology.Layout{Config: layout.Config, Shards: []*topology.Shard{shard}}
		backend.For(layout.Config.Protocol).FindShards(ctx, alone, slog.New(slog.DiscardHandler), func(*topology.Shard) {})
		if down := shard.Down(); down != nil {
			err = fmt.Errorf("%s cannot serve every slot: %s", shard, topology.Cause(down))
		}
	}
	return layout.WithNodes(), err
}
