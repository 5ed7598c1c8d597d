package redis

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/cespare/xxhash/v2"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/redis/handshake"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// maxProbeIdle, in seconds, tells a proxy that is running from one whose machine has died.
const maxProbeIdle = 5

// info returns the text of some sections of INFO, of which Redis 6 gives one at a time.
func (s *server) info(ctx context.Context, sections ...string) (string, error) {
	p, text := new(pipeline), ""
	for _, section := range sections {
		p.add("INFO", section)
	}
	replies, err := s.send(ctx, s.timeout, p)
	for _, reply := range replies {
		text, err = text+reply.String(), cmp.Or(err, failure("INFO", reply))
	}
	return text, err
}

func (st *store) Inspect(ctx context.Context, shard *topology.Shard) (migrate.Server, error) {
	var replicas atomic.Int64
	runs, err := onEach(ctx, st, shard, func(s *server) (string, error) {
		info, err := s.info(ctx, "server", "persistence", "replication")
		switch {
		case err != nil:
			return "", err
		case handshake.InfoField(info, "run_id") == "":
			return "", errors.New("its INFO gives no run_id, so a restart could go unseen")
		case handshake.InfoField(info, "loading") != "0":
			return "", errors.New("it is loading its data")
		case handshake.InfoField(info, "role") != "master":
			return "", errors.New("it is a replica")
		}
		s.replicas = strings.Count(info, ",state=online,")
		replicas.Add(int64(s.replicas))
		// A process that has been a replica in between has its last master's id as its second.
		return handshake.InfoField(info, "run_id") + handshake.InfoField(info, "master_replid2"), nil
	})
	if err != nil {
		return migrate.Server{}, err
	}
	slices.Sort(runs)
	return migrate.Server{Run: fmt.Sprintf("%016x", xxhash.Sum64String(strings.Join(runs, " "))), Replicas: int(replicas.Load())}, nil
}

func (st *store) Identify(ctx context.Context, shard *topology.Shard) (string, error) {
	info, err := onFirst(ctx, st, shard, func(s *server) (string, error) { return s.info(ctx, "server") })
	return handshake.InfoField(info, "run_id"), err
}

// Databases always has a Cluster's first, whose keys may be between two masters when those are asked.
func (st *store) Databases(ctx context.Context, shard *topology.Shard) (map[int]int64, error) {
	infos, err := onEach(ctx, st, shard, func(s *server) (string, error) { return s.info(ctx, "keyspace") })
	databases := map[int]int64{}
	if shard.Cluster != nil {
		databases[0] = 0
	}
	for line := range strings.Lines(strings.Join(infos, "\n")) {
		var db, keys int64
		if _, err := fmt.Sscanf(line, "db%d:keys=%d", &db, &keys); err == nil && db >= 0 {
			databases[int(db)] += keys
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
		lists, err := onEach(ctx, st, shard, func(s *server) (string, error) {
			replies, err := s.send(ctx, s.timeout, command("CLIENT", "LIST", "TYPE", "normal"))
			if err != nil {
				return "", err
			}
			return replies[0].String(), nil
		})
		if err != nil {
			return nil, fmt.Errorf("shard %s: %s", shard.Name, topology.Cause(err))
		}
		for line := range strings.Lines(strings.Join(lists, "\n")) {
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
	_, err := onEach(ctx, st, shard, func(s *server) (resp.Value, error) {
		list, err := s.demand(ctx, "CLIENT", command("CLIENT", "KILL", "ID", strconv.FormatInt(math.MaxInt64, 10)).add("CLIENT", "LIST"))
		for line := range strings.Lines(list.String()) {
			if err == nil && shutOut(clientField(line, "name")) {
				_, err = s.do(ctx, "CLIENT", "KILL", "ID", clientField(line, "id"))
			}
		}
		return nil, err
	})
	return err
}
