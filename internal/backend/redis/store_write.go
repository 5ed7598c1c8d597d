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

// restoreInPieces takes a dump that is longer than the server lets an argument be. ARGV has the
// number of RESTORE's other arguments, those, and then the pieces.
const restoreInPieces = `local n = tonumber(ARGV[1])
return redis.pcall('RESTORE', KEYS[1], ARGV[2], table.concat(ARGV, '', n + 2), unpack(ARGV, 3, n + 1))`

// Write is a transaction that watches the lock. Before any write is sent the server has opened it,
// and has shown that it has the databases: after a SELECT that fails in one, it would go on in another.
func (st *store) Write(ctx context.Context, shard *topology.Shard, lock migrate.Lock, writes []migrate.Write) (existed []bool, err error) {
	if len(writes) == 0 {
		return nil, nil
	}
	replies, err := st.ask(ctx, shard, func(c *conn) *pipeline {
		p := c.in(migrate.LastDB).add("WATCH", lock.Name).add("GET", lock.Name)
		for i, w := range writes {
			if i == 0 || w.DB != writes[i-1].DB {
				p.add("SELECT", c.db(w.DB))
			}
		}
		return p.add("MULTI")
	})
	for i := 0; err == nil && i < len(replies); i++ {
		if err = failure("MULTI", replies[i]); i > 2 && i < len(replies)-1 {
			err = keyFailure("SELECT", replies[i])
		}
	}
	if err == nil && replies[2].String() != lock.Token {
		err = migrate.ErrLockLost
	}
	if err != nil {
		st.drop(shard)
		return nil, err
	}
	restores := make([]int, 0, len(writes)) // the position of each write's among the commands
	replies, err = st.askWithin(ctx, shard, 0, func(c *conn) *pipeline {
		p := new(pipeline).grow(len(writes), migrate.DataBytes(writes))
		for i, w := range writes {
			if i == 0 || w.DB != writes[i-1].DB {
				p.add("SELECT", c.db(w.DB))
			}
			restores = append(restores, c.addWrite(p, w))
		}
		return p.add("EXEC")
	})
	for i := 0; err == nil && i < len(replies); i++ {
		err = keyFailure("RESTORE", replies[i])
	}
	if err != nil {
		return nil, err
	}
	results := slices.Collect(replies[len(replies)-1].All())
	if len(results) != len(replies)-1 {
		return nil, migrate.ErrLockLost
	}
	existed = make([]bool, len(writes))
	for i, at := range restores {
		if existed[i] = results[at].HasCode("BUSYKEY"); !existed[i] && err == nil {
			err = keyFailure("RESTORE", results[at])
		}
	}
	return existed, err
}

// addWrite returns the position of the RESTORE.
func (c *conn) addWrite(p *pipeline, w migrate.Write) int {
	if w.KeepAs != "" {
		// If either fails, the key is missing or still there, or else is under that name here.
		p.add("RENAME", w.Name, w.KeepAs).add("MOVE", w.KeepAs, c.db(migrate.LastDB))
	}
	ttl, options := strconv.FormatInt(w.TTL, 10), w.Attributes
	if w.Replace {
		options = append(slices.Clip(options), "REPLACE")
	}
	before, after := []string{"RESTORE", w.Name, ttl}, options
	if len(w.Data) > c.maxBulk {
		before, after = append([]string{"EVAL", restoreInPieces, "1", w.Name, strconv.Itoa(1 + len(options)), ttl}, options...), nil
	}
	p.wire = resp.AppendArray(p.wire, len(before)+(len(w.Data)+c.maxBulk-1)/c.maxBulk+len(after))
	for _, word := range before {
		p.wire = resp.AppendBulk(p.wire, word)
	}
	for piece := range slices.Chunk(w.Data, c.maxBulk) {
		p.wire = resp.AppendBulk(p.wire, piece)
	}
	for _, word := range after {
		p.wire = resp.AppendBulk(p.wire, word)
	}
	p.n++
	return p.n - 1
}

func (st *store) Replicate(ctx context.Context, shard *topology.Shard, want int, wait time.Duration) (int, error) {
	replies, err := st.askWithin(ctx, shard, st.timeout+wait, func(*conn) *pipeline { return command("WAIT", strconv.Itoa(want), milliseconds(wait)) })
	if err != nil {
		return 0, err
	}
	n, _ := replies[0].Int()
	return int(n), failure("WAIT", replies[0])
}

func (st *store) Delete(ctx context.Context, shard *topology.Shard, lock migrate.Lock, db int, keys []string) error {
	replies, err := st.ask(ctx, shard, func(c *conn) *pipeline {
		return script(selectFirst+`if redis.call('GET', KEYS[1]) ~= ARGV[2] then return nil end
redis.call('SELECT', ARGV[3])
return redis.call('UNLINK', unpack(KEYS, 2))`, append([]string{lock.Name}, keys...), c.db(migrate.LastDB), lock.Token, c.db(db))
	})
	if err != nil {
		return err
	}
	if replies[0].IsNull() {
		return migrate.ErrLockLost
	}
	return keyFailure("UNLINK", replies[0])
}

func (st *store) Plant(ctx context.Context, shard *topology.Shard, key topology.Key) error {
	_, err := st.demand(ctx, shard, "EVAL", func(c *conn) *pipeline {
		return script(selectFirst+"redis.call('SET', KEYS[1], 'trial', 'EX', 60)", []string{key.Name}, c.db(key.DB))
	})
	return err
}
