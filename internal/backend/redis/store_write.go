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

// addAll is a change for each of some plain writes, in a form that costs the server less.
func (c *changes) addAll(writes []migrate.Write) {
	c.count += len(writes)
	c.add(strconv.Itoa(1+3*len(writes)), "add")
	for _, w := range writes {
		c.add(c.stored(w.Name), strconv.FormatInt(w.TTL, 10)).addData(w.Data, c.maxBulk)
	}
}

// make reports for each change whether its key existed.
func (c *changes) make(ctx context.Context, name string) ([]bool, error) {
	reply, err := c.doOnKeys(ctx, name, 0, c.command())
	switch {
	case err != nil:
		return nil, err
	case reply.IsNull():
		return nil, migrate.ErrLockLost
	case reply.Kind() != '*':
		return nil, errMiscounted
	}
	existed := make([]bool, c.count)
	for item := range reply.All() {
		at, ok := item.Int()
		if !ok || at < 0 || at >= int64(c.count) {
			return nil, errMiscounted
		}
		existed[at] = true
	}
	return existed, nil
}

func (st *store) Write(ctx context.Context, shard *topology.Shard, lock migrate.Lock, writes []migrate.Write) ([]bool, error) {
	return onOwners(ctx, st, shard, writes, func(w migrate.Write) string { return w.Name }, func(s *server, writes []migrate.Write) ([]bool, error) {
		c, name := s.newChanges(lock, migrate.DataBytes(writes)+64*len(writes)), "RESTORE"
		if writes[0].IsByType {
			name = "a copy by type"
		} else if !s.isRestored(writes[0]) {
			name = "to MOVE and RENAME a staged copy"
		}
		var selects []int
		for i, end := 0, 0; i < len(writes); i = end {
			if i == 0 || writes[i].DB != writes[i-1].DB {
				selects = append(selects, c.count)
				c.change([]string{"SELECT", s.db(writes[i].DB)}, nil)
			}
			for end < len(writes) && writes[end].DB == writes[i].DB && s.isPlain(writes[end]) {
				end++
			}
			if end > i {
				c.addAll(writes[i:end])
			} else {
				c.write(writes[i])
				end++
			}
		}
		existed, err := c.make(ctx, name)
		for i := len(selects) - 1; i >= 0 && err == nil; i-- {
			existed = slices.Delete(existed, selects[i], selects[i]+1)
		}
		return existed, err
	})
}

// isRestored reports whether one RESTORE can make a write.
func (s *server) isRestored(w migrate.Write) bool {
	return w.Staged == "" && !w.IsByType && w.KeepAs == "" && len(w.Data) <= s.maxBulk
}

func (s *server) isPlain(w migrate.Write) bool {
	return s.isRestored(w) && len(w.Data) > 0 && !w.Replace && w.Attributes == nil
}

func (c *changes) write(w migrate.Write) {
	name, ttl := c.stored(w.Name), strconv.FormatInt(w.TTL, 10)
	if c.isRestored(w) {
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
