package redis

import (
	"context"
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// Flush implements backend.Cleaner.
func (Backend) Flush(ctx context.Context, shard *topology.Shard) error {
	st := newStore(time.Minute, "")
	defer st.Close()
	_, err := onEach(ctx, st, shard, func(s *server) (resp.Value, error) { return s.do(ctx, "FLUSHALL", "ASYNC") })
	return err
}

// Purge implements backend.Cleaner.
func (Backend) Purge(ctx context.Context, layout *topology.Layout, index int) error {
	st, shard := newStore(layout.Config.Timeout, ""), layout.Shards[index]
	defer st.Close()
	return migrate.ScanUsersKeys(ctx, st, shard, func(db int, keys []string) error {
		if keys = slices.DeleteFunc(keys, func(key string) bool { return layout.Locate(db, []byte(key)) == index }); len(keys) == 0 {
			return nil
		}
		// The scan has left the connection in that database.
		_, err := onFirst(ctx, st, shard, func(s *server) (resp.Value, error) { return s.do(ctx, append([]string{"UNLINK"}, keys...)...) })
		return err
	})
}
