package memcached

import (
	"context"
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// Flush implements backend.Cleaner.
func (Backend) Flush(ctx context.Context, shard *topology.Shard) error {
	st := newStore(time.Minute)
	defer st.Close()
	_, err := st.exchange(ctx, shard, &pipeline{[]byte("flush_all\r\n"), 1}, "OK")
	return err
}

// Purge implements backend.Cleaner.
func (Backend) Purge(ctx context.Context, layout *topology.Layout, shard int) error {
	st := newStore(layout.Config.Timeout)
	defer st.Close()
	return migrate.ScanUsersKeys(ctx, st, layout.Shards[shard], func(_ int, keys []string) error {
		return st.delete(ctx, layout.Shards[shard], slices.DeleteFunc(keys, func(key string) bool { return layout.Locate(0, []byte(key)) == shard }))
	})
}
