package redis

import (
	"context"
	_ "embed"
	"slices"
	"strconv"
	"time"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/redis/bytype"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

var (
	//go:embed store_write.lua
	changeSource string
	changeScript = bytype.Writer + bytype.Plainly(bytype.Bare(changeSource))
)

// arguments are the words of one command, whose number is not known until the last.
type arguments struct {
	wire []byte
	n    int
}

func (a *arguments) add(words ...string) *arguments {
	for _, word := range words {
		a.wire = resp.AppendBulk(a.wire, word)
	}
	a.n += len(words)
	return a
}

// addData cuts data into words that are no longer than a server allows.
func (a *arguments) addData(data []byte, maxBulk int) *arguments {
	for piece := range slices.Chunk(data, maxBulk) {
		a.wire, a.n = resp.AppendBulk(a.wire, piece), a.n+1
	}
	return a
}

// headerRoom is for the count that starts a command.
const headerRoom = 16

func newArguments(size int, words []string) *arguments {
	return (&arguments{wire: make([]byte, headerRoom, headerRoom+len(words[1])+size+256)}).add(words...)
}

func (a *arguments) command() *pipeline {
	header := resp.AppendArray(nil, a.n)
	wire := a.wire[headerRoom-len(header):]
	copy(wire, header)
	return &pipeline{wire, 1}
}

// changes are what store_write.lua is to do.
type changes struct {
	*arguments
	*server
	count int
}

func (s *server) newChanges(lock migrate.Lock, size int) *changes {
	return &changes{arguments: newArguments(size+len(lock.Token), s.script(changeScript, migrate.LastDB, s.own(lock.Name), lock.Token)), server: s}
}

// change adds one, whose data comes between its words.
func (c *changes) change(before []string, data []byte, after ...string) {
	c.count++
	c.add(strconv.Itoa(len(before)+(len(data)+c.maxBulk-1)/c.maxBulk+len(after))).add(before...).addData(data, c.maxBulk).add(after...)
}

// make returns a letter for each change, which is y if its key existed.
func (c *changes) make(ctx context.Context, name string) ([]byte, error) {
	reply, err := c.doOnKeys(ctx, name, 0, c.command())
	switch {
	case err != nil:
		return nil, err
	case reply.IsNull():
		return nil, migrate.ErrLockLost
	case len(reply.Text()) != c.count:
		return nil, errMiscounted
	}
	return reply.Text(), nil
}

func (st *store) Write(ctx context.Context, shard *topology.Shard, lock migrate.Lock, writes []migrate.Write) ([]bool, error) {
	return onOwners(ctx, st, shard, writes, func(w migrate.Write) string { return w.Name }, func(s *server, writes []migrate.Write) ([]bool, error) {
		c, positions, name := s.newChanges(lock, migrate.DataBytes(writes)+80*len(writes)), make([]int, len(writes)), "RESTORE"
		for i, w := range writes {
			if i == 0 || w.DB != writes[i-1].DB {
				c.change([]string{"SELECT", s.db(w.DB)}, nil)
			}
			if positions[i] = c.count; w.IsByType {
				name = "a copy by type"
			}
			c.write(w)
		}
		letters, err := c.make(ctx, name)
		if err != nil {
			return nil, err
		}
		existed := make([]bool, len(writes))
		for i, at := range positions {
			existed[i] = letters[at] == 'y'
		}
		return existed, nil
	})
}

func (c *changes) write(w migrate.Write) {
	name, ttl := c.stored(w.Name), strconv.FormatInt(w.TTL, 10)
	if w.Staged == "" && !w.IsByType && w.KeepAs == "" && len(w.Data) <= c.maxBulk {
		options := w.Attributes
		if w.Replace {
			options = append(slices.Clip(options), "REPLACE")
		}
		c.change([]string{"RESTORE", name, ttl}, w.Data, options...)
		return
	}
	old, staged, form := "stays", w.Staged, ""
	if w.KeepAs != "" {
		old = c.stored(w.KeepAs)
	} else if w.Replace {
		old = "goes"
	}
	if staged == "" {
		if staged, form = migrate.StagedName(w.Name), "dump"; w.IsByType {
			form = "type"
		}
	}
	c.change([]string{"adopt", c.db(w.DB), name, ttl, old, c.stored(staged), form}, w.Data)
}

func (st *store) Delete(ctx context.Context, shard *topology.Shard, lock migrate.Lock, db int, keys []string) error {
	_, err := onKeys(ctx, st, shard, keys, func(s *server, keys []string) ([]byte, error) {
		c, atOnce := s.newChanges(lock, 40*len(keys)), len(keys)
		if c.change([]string{"SELECT", s.db(db)}, nil); s.tag != "" {
			atOnce = 1
		}
		for some := range slices.Chunk(keys, atOnce) {
			c.change([]string{"UNLINK"}, nil, some...)
		}
		_, err := c.make(ctx, "UNLINK")
		return nil, err
	})
	return err
}

// Replicate counts too few for a Cluster if any master lacks one of its own.
func (st *store) Replicate(ctx context.Context, shard *topology.Shard, want int, wait time.Duration) (int, error) {
	missing, err := onEach(ctx, st, shard, func(s *server) (int, error) {
		want := want
		if s.tag != "" {
			want = max(s.replicas, int(s.shard.Standbys.Load()))
		}
		replies, err := s.send(ctx, s.timeout+wait, command("WAIT", strconv.Itoa(want), milliseconds(wait)))
		if err != nil {
			return 0, err
		}
		n, _ := replies[0].Int()
		return max(want-int(n), 0), failure("WAIT", replies[0])
	})
	for _, n := range missing {
		want -= n
	}
	return max(want, 0), err
}

func (st *store) Plant(ctx context.Context, shard *topology.Shard, key topology.Key) error {
	_, err := onKey(ctx, st, shard, key.Name, func(s *server, name string) (resp.Value, error) {
		return s.do(ctx, s.script(evenIfFull+"redis.call('SET', ARGV[2], 'trial', 'EX', 60)", key.DB, name)...)
	})
	return err
}
