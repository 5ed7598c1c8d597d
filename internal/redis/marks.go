package redis

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// What a store keeps on the shards for itself.
const (
	// The lock and a rehearsal's key exist for moments, in the last database.
	lockKey = migrate.OwnKeyPrefix + "lock"
	// The marker is a function library, which is stored like data and is not a key.
	markerLibrary = "ringproxy_migration"
)

// setOwn sets one of the proxy's own keys, even on a full shard, unless it exists.
func (st *store) setOwn(ctx context.Context, shard *topology.Shard, key string, ttl time.Duration) (bool, error) {
	reply, err := st.demand(ctx, shard, st.lastDB(), "EVAL", "#!lua flags=allow-oom\nreturn redis.call('SET', KEYS[1], ARGV[1], 'NX', 'PX', ARGV[2])",
		"1", key, st.token, strconv.FormatInt(ttl.Milliseconds()+1, 10))
	return err == nil && !reply.IsNull(), err
}

func (st *store) Lock(ctx context.Context, shard *topology.Shard, ttl time.Duration) (bool, error) {
	return st.setOwn(ctx, shard, lockKey, ttl)
}

func (st *store) Unlock(ctx context.Context, shard *topology.Shard) error {
	_, err := st.demand(ctx, shard, st.lastDB(), "EVAL",
		"if redis.call('GET', KEYS[1]) == ARGV[1] then redis.call('DEL', KEYS[1]) end", "1", lockKey, st.token)
	return err
}

func (st *store) Marker(ctx context.Context, shard *topology.Shard) (topology.Mark, error) {
	reply, err := st.demand(ctx, shard, 0, "FUNCTION", "LIST", "LIBRARYNAME", markerLibrary)
	return topology.ParseMark(reply.At(0).Get("functions").At(0).Get("description").String()), err
}

func (st *store) Mark(ctx context.Context, shard *topology.Shard, mark topology.Mark) error {
	text := mark.String()
	if text == "" {
		_, err := st.ask(ctx, shard, 0, "FUNCTION", "DELETE", markerLibrary) // there may be none
		return err
	}
	_, err := st.demand(ctx, shard, 0, "FUNCTION", "LOAD", "REPLACE", fmt.Sprintf(
		"#!lua name=%s\nredis.register_function{function_name='%[1]s', description=%q, callback=function() end}", markerLibrary, text))
	return err
}

func (st *store) Fence(ctx context.Context, shard *topology.Shard, shutOut func(linkName string) bool) error {
	list, err := st.demand(ctx, shard, 0, "CLIENT", "LIST")
	for line := range strings.Lines(list.String()) {
		_, rest, _ := strings.Cut(line, " name=")
		if name, _, _ := strings.Cut(rest, " "); err == nil && shutOut(name) {
			_, err = st.demand(ctx, shard, 0, "CLIENT", "KILL", "ID", strings.TrimPrefix(strings.Fields(line)[0], "id="))
		}
	}
	return err
}
