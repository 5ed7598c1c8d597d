package memcached

import (
	"context"
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/topology"
)

// Flush implements topology.Cleaner.
func (s *Service) Flush(ctx context.Context, shard *topology.Shard) error {
	st := newStore(time.Minute)
	defer st.Close()
	_, err := st.exchange(ctx, shard, []string{"flush_all"}, "OK")
	return err
}

// Purge implements topology.Cleaner.
func (s *Service) Purge(ctx context.Context, layout *topology.Layout, shard int) error {
	st := newStore(layout.Config.Timeout)
	defer st.Close()
	return st.Scan(ctx, layout.Shards[shard], func(_ int, keys []string) error {
		return st.delete(ctx, layout.Shards[shard], slices.DeleteFunc(keys, func(key string) bool { return layout.Locate(0, []byte(key)) == shard }))
	})
}
