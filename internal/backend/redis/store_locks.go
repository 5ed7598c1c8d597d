package redis

import (
	"context"
	"slices"
	"strconv"
	"time"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

func milliseconds(d time.Duration) string { return strconv.FormatInt(max(d.Milliseconds(), 1), 10) }

// Lock puts a Cluster's lock on every master, since each checks it for itself. The first decides whether it is free.
func (st *store) Lock(ctx context.Context, shard *topology.Shard, lock migrate.Lock, when migrate.When) (held bool, err error) {
	take := func(servers []*server, when migrate.When) error {
		condition := map[migrate.When]string{migrate.IfFree: "not token", migrate.IfHeld: "token == ARGV[3]", migrate.Always: "true"}[when]
		source := evenIfFull + "local token = redis.call('GET', ARGV[2])\nif " + condition + " then return redis.call('SET', ARGV[2], ARGV[3], 'PX', ARGV[4]) end"
		replies, err := onAll(ctx, servers, func(s *server) (resp.Value, error) {
			return s.do(ctx, s.script(source, migrate.LastDB, s.own(lock.Name), lock.Token, milliseconds(lock.TTL))...)
		})
		held = err == nil && !slices.ContainsFunc(replies, resp.Value.IsNull)
		return err
	}
	err = st.with(shard, func(c *crew) error {
		if when != migrate.IfFree {
			return take(c.servers, when)
		}
		if err := take(c.servers[:1], when); !held {
			return err
		}
		return take(c.servers[1:], migrate.Always)
	})
	return held, err
}

const unlock = `for i = 3, #ARGV do
  local token = redis.call('GET', ARGV[i])
  if token and string.sub(token, 1, #ARGV[2]) == ARGV[2] then redis.call('DEL', ARGV[i]) end
end`

// Unlock leaves a Cluster's first master until last.
func (st *store) Unlock(ctx context.Context, shard *topology.Shard, prefix string, names ...string) error {
	free := func(servers []*server) error {
		_, err := onAll(ctx, servers, func(s *server) (resp.Value, error) {
			words := s.script(unlock, migrate.LastDB, prefix)
			for _, name := range names {
				words = append(words, s.own(name))
			}
			return s.do(ctx, words...)
		})
		return err
	}
	return st.with(shard, func(c *crew) error {
		if err := free(c.servers[1:]); err != nil {
			return err
		}
		return free(c.servers[:1])
	})
}
