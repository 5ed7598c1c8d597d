package redis

import (
	"context"
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/topology"
)

// Flush implements topology.Cleaner.
func (s *Service) Flush(ctx context.Context, shard *topology.Shard) error {
	st := s.newStore(time.Minute, "")
	defer st.Close()
	_, err := st.demand(ctx, shard, 0, "FLUSHALL", "ASYNC")
	return err
}

// Purge implements topology.Cleaner.
func (s *Service) Purge(ctx context.Context, layout *topology.Layout, shard int) error {
	st := s.newStore(layout.Config.Timeout, "")
	defer st.Close()
	return st.Scan(ctx, layout.Shards[shard], func(db int, keys []string) (err error) {
		if keys = slices.DeleteFunc(keys, func(key string) bool { return layout.Locate(db, []byte(key)) == shard }); len(keys) > 0 {
			_, err = st.demand(ctx, layout.Shards[shard], db, append([]string{"UNLINK"}, keys...)...)
		}
		return err
	})
}
