package redis

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/redis/handshake"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// maxProbeIdle, in seconds, tells a proxy that is running from one whose machine has died.
const maxProbeIdle = 5

// info returns the text of some sections of INFO.
func (st *store) info(ctx context.Context, shard *topology.Shard, sections ...string) (string, error) {
	reply, err := st.do(ctx, shard, append([]string{"INFO"}, sections...)...)
	return reply.String(), err
}

func (st *store) Inspect(ctx context.Context, shard *topology.Shard) (migrate.Server, error) {
	info, err := st.info(ctx, shard, "server", "persistence", "replication")
	switch {
	case err != nil:
		return migrate.Server{}, err
	case handshake.InfoField(info, "run_id") == "":
		return migrate.Server{}, errors.New("its INFO gives no run_id; moving keys needs Redis 7")
	case handshake.InfoField(info, "loading") != "0":
		return migrate.Server{}, errors.New("it is loading its data")
	case handshake.InfoField(info, "role") != "master":
		return migrate.Server{}, errors.New("it is a replica")
	}
	// A process that has been a replica in between has its last master's id as its second.
	run := xxhash.Sum64String(handshake.InfoField(info, "run_id") + handshake.InfoField(info, "master_replid2"))
	return migrate.Server{Run: fmt.Sprintf("%016x", run), Replicas: strings.Count(info, ",state=online,")}, nil
}

func (st *store) Identify(ctx context.Context, shard *topology.Shard) (string, error) {
	info, err := st.info(ctx, shard, "server")
	return handshake.InfoField(info, "run_id"), err
}

func (st *store) Databases(ctx context.Context, shard *topology.Shard) (map[int]int64, error) {
	info, err := st.info(ctx, shard, "keyspace")
	databases := map[int]int64{}
	for line := range strings.Lines(info) {
		var db, keys int64
		if _, err := fmt.Sscanf(line, "db%d:keys=%d", &db, &keys); err == nil && db >= 0 {
			databases[int(db)] = keys
		}
	}
	return databases, err
}

// clientField returns one field of a line of CLIENT LIST.
func clientField(line, name string) string {
	_, rest, _ := strings.Cut(" "+line, " "+name+"=")
	value, _, _ := strings.Cut(rest, " ")
	return value
}

// Proxies sees nothing on a shard that denies CLIENT LIST.
func (st *store) Proxies(ctx context.Context, shards []*topology.Shard) (names []string, err error) {
	for _, shard := range shards {
		replies, err := st.ask(ctx, shard, func(*conn) *pipeline { return command("CLIENT", "LIST", "TYPE", "normal") })
		if err != nil {
			return nil, fmt.Errorf("shard %s: %s", shard.Name, topology.Cause(err))
		}
		for line := range strings.Lines(replies[0].String()) {
			name := clientField(line, "name")
			idle, _ := resp.ParseInt([]byte(clientField(line, "idle")))
			if migrate.IsProxyName(name) && idle <= maxProbeIdle {
				names = append(names, name)
			}
		}
	}
	return names, nil
}

// Disconnect starts with an id that no client has, so that it fails if it ever would.
func (st *store) Disconnect(ctx context.Context, shard *topology.Shard, shutOut func(linkName string) bool) error {
	list, err := st.demand(ctx, shard, "CLIENT", func(*conn) *pipeline {
		return command("CLIENT", "KILL", "ID", strconv.FormatInt(math.MaxInt64, 10)).add("CLIENT", "LIST")
	})
	for line := range strings.Lines(list.String()) {
		if err == nil && shutOut(clientField(line, "name")) {
			_, err = st.do(ctx, shard, "CLIENT", "KILL", "ID", clientField(line, "id"))
		}
	}
	return err
}
