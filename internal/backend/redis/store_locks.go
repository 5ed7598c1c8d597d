package redis

import (
	"context"
	"strconv"
	"time"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// selectFirst starts a script whose first argument is a database.
const selectFirst = "redis.call('SELECT', ARGV[1])\n"

func milliseconds(d time.Duration) string { return strconv.FormatInt(max(d.Milliseconds(), 1), 10) }

func (st *store) Lock(ctx context.Context, shard *topology.Shard, lock migrate.Lock, when migrate.When) (bool, error) {
	condition := map[migrate.When]string{migrate.IfFree: "not token", migrate.IfHeld: "token == ARGV[2]", migrate.Always: "true"}[when]
	reply, err := st.demand(ctx, shard, "EVAL", func(c *conn) *pipeline {
		return script(selectFirst+"local token = redis.call('GET', KEYS[1])\nif "+condition+" then return redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3]) end",
			[]string{lock.Name}, c.db(migrate.LastDB), lock.Token, milliseconds(lock.TTL))
	})
	return err == nil && !reply.IsNull(), err
}

func (st *store) Unlock(ctx context.Context, shard *topology.Shard, prefix string, names ...string) error {
	_, err := st.demand(ctx, shard, "EVAL", func(c *conn) *pipeline {
		return script(selectFirst+`for _, key in ipairs(KEYS) do
  local token = redis.call('GET', key)
  if token and string.sub(token, 1, #ARGV[2]) == ARGV[2] then redis.call('DEL', key) end
end`, names, c.db(migrate.LastDB), prefix)
	})
	return err
}
