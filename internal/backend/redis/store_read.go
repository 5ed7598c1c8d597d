package redis

import (
	"context"
	_ "embed"
	"errors"
	"math"
	"slices"
	"strings"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/redis/bytype"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// maxTTL leaves room for the target's clock. If their sum overflows, RESTORE says OK and keeps nothing.
const maxTTL = math.MaxInt64 - 1<<45

//go:embed store_sizes.lua
var estimateSizes string

var errMiscounted = errors.New("a script's reply does not fit its arguments")

// Present takes a key that it may not ask about for one that is there.
func (st *store) Present(ctx context.Context, shard *topology.Shard, db int, keys []string, lock string) (present []bool, token string, err error) {
	readToken := func(s *server, p *pipeline) *pipeline {
		return p.add("SELECT", s.db(migrate.LastDB)).add("GET", s.own(lock))
	}
	isAlone := shard.Cluster == nil && len(keys) > 0
	present, err = onKeys(ctx, st, shard, keys, func(s *server, keys []string) ([]bool, error) {
		p := s.in(db)
		for _, key := range keys {
			p.add("EXISTS", key)
		}
		if isAlone {
			readToken(s, p)
		}
		replies, err := s.send(ctx, s.timeout, p)
		present := make([]bool, len(keys))
		if err != nil || replies[0].HasCode("ERR DB index") || replies[0].HasCode("ERR SELECT is not allowed") { // it has no such database
			return present, err
		}
		for i, reply := range replies {
			if i > 0 && i <= len(keys) && !isPassing(reply) {
				present[i-1] = reply.String() != "0"
			} else if err := failure("EXISTS", reply); err != nil {
				return nil, err
			}
		}
		if isAlone {
			token = replies[len(replies)-1].String()
		}
		return present, nil
	})
	if err != nil || isAlone {
		return present, token, err
	}
	reply, err := onFirst(ctx, st, shard, func(s *server) (resp.Value, error) { return s.demand(ctx, "GET", readToken(s, new(pipeline))) })
	return present, reply.String(), err
}

func (st *store) Sizes(ctx context.Context, shard *topology.Shard, db int, keys []string) ([]int64, error) {
	return onKeys(ctx, st, shard, keys, func(s *server, keys []string) ([]int64, error) {
		replies, err := s.sizes(ctx, db, keys)
		sizes := make([]int64, len(replies))
		for i, reply := range replies {
			n, _ := reply.Int()
			sizes[i] = max(n, 0)
		}
		return sizes, err
	})
}

func (s *server) sizes(ctx context.Context, db int, keys []string) ([]resp.Value, error) {
	if !s.measures {
		return s.forEach(ctx, "EVAL", bytype.Plainly(estimateSizes), db, keys)
	}
	p := s.in(db).grow(len(keys), 0)
	for _, key := range keys {
		p.add("MEMORY", "USAGE", key)
	}
	replies, err := s.send(ctx, s.timeout, p)
	for i := 0; err == nil && i < len(replies); i++ {
		err = keyFailure("MEMORY USAGE", replies[i])
	}
	if err != nil {
		return nil, err
	}
	return replies[1:], nil
}

// forEach runs a script that gives a value for each key.
func (s *server) forEach(ctx context.Context, name, source string, db int, keys []string) ([]resp.Value, error) {
	reply, err := s.doOnKeys(ctx, name, 0, command(s.script(source, db, keys...)...))
	if err != nil {
		return nil, err
	}
	if n, _ := reply.Items(); n != len(keys) {
		return nil, errMiscounted
	}
	return slices.Collect(reply.All()), nil
}

func (st *store) Read(ctx context.Context, shard *topology.Shard, db int, keys []string) ([]*migrate.Copy, error) {
	return onKeys(ctx, st, shard, keys, func(s *server, keys []string) ([]*migrate.Copy, error) { return s.read(ctx, db, keys, true) })
}

func (st *store) Lifetimes(ctx context.Context, shard *topology.Shard, db int, keys []string) ([]*migrate.Copy, error) {
	return onKeys(ctx, st, shard, keys, func(s *server, keys []string) ([]*migrate.Copy, error) { return s.read(ctx, db, keys, false) })
}

// usage is the subcommand of OBJECT that gives what the server evicts by, if it does.
func (s *server) usage() string {
	switch {
	case strings.HasSuffix(s.policy, "lfu"):
		return "FREQ"
	case strings.HasSuffix(s.policy, "lru"):
		return "IDLETIME"
	}
	return ""
}

func (s *server) read(ctx context.Context, db int, keys []string, dumps bool) ([]*migrate.Copy, error) {
	p, usage := s.in(db).grow(len(keys), 0), s.usage()
	for _, key := range keys {
		if dumps && usage != "" { // before DUMP counts as a use
			p.add("OBJECT", usage, key)
		}
		if p.add("PTTL", key); dumps {
			p.add("DUMP", key)
		}
	}
	replies, err := s.send(ctx, 0, p)
	if err != nil {
		return nil, err
	}
	next := func(name string) (reply resp.Value) {
		if reply, replies = replies[0], replies[1:]; err == nil && name != "OBJECT" {
			err = keyFailure(name, reply)
		}
		return reply
	}
	next("SELECT")
	copies, all := make([]*migrate.Copy, len(keys)), make([]migrate.Copy, len(keys))
	for i := range keys {
		if dumps && usage != "" {
			if used := next("OBJECT"); used.Kind() == ':' {
				all[i].Attributes = []string{usage, used.String()}
			}
		}
		left, _ := next("PTTL").Int()
		if left >= 0 {
			all[i].TTL = min(max(left, 1), maxTTL)
		}
		if left != -2 {
			copies[i] = &all[i]
		}
		if dumps {
			dump := next("DUMP")
			if all[i].Data = dump.Text(); dump.IsNull() {
				copies[i] = nil
			}
		}
	}
	return copies, err
}

var readByType = bytype.Reader + bytype.Plainly(`local all = {}
for i = 2, #ARGV do all[i - 1] = readWhole(ARGV[i], math.huge) end
return all`)

func (st *store) ReadByType(ctx context.Context, shard *topology.Shard, db int, keys []string) ([]*migrate.Copy, error) {
	return onKeys(ctx, st, shard, keys, func(s *server, keys []string) ([]*migrate.Copy, error) {
		copies, err := s.read(ctx, db, keys, false)
		if err != nil {
			return nil, err
		}
		values, err := s.forEach(ctx, "a copy by type", readByType, db, keys)
		for i, value := range values {
			if value.IsNull() || copies[i] == nil {
				copies[i] = nil
			} else {
				copies[i].Data, copies[i].IsByType = value.Text(), true
			}
		}
		return copies, err
	})
}

// These take a key and a cursor, and return some bytes and the next cursor.
var (
	readPiece = bytype.Reader + bytype.Plainly(`local state = resume(ARGV[2], ARGV[3])
if not state then return {} end
return {(readPiece(ARGV[2], state)), state.at and cmsgpack.pack(state) or ''}`)
	digestPiece = bytype.Digester + bytype.Plainly(`local state = resume(ARGV[2], ARGV[3])
if not state then return {} end
digestPiece(ARGV[2], state)
return {string.format('%s %.0f %.0f %.0f', state.kind, unpack(state.sums)), state.at and cmsgpack.pack(state) or ''}`)
)

func (s *server) step(ctx context.Context, source string, db int, key, cursor string) (data []byte, next string, err error) {
	reply, err := s.doOnKeys(ctx, "a copy by type", s.timeout, command(s.script(source, db, key, cursor)...))
	if n, _ := reply.Items(); err != nil || n != 2 {
		return nil, "", err
	}
	return reply.At(0).Text(), reply.At(1).String(), nil
}

func (st *store) ReadPiece(ctx context.Context, shard *topology.Shard, key topology.Key, cursor string) (piece []byte, next string, err error) {
	piece, err = onKey(ctx, st, shard, key.Name, func(s *server, name string) (piece []byte, err error) {
		piece, next, err = s.step(ctx, readPiece, key.DB, name, cursor)
		return piece, err
	})
	return piece, next, err
}

func (st *store) Digest(ctx context.Context, shard *topology.Shard, key topology.Key) (*migrate.Copy, error) {
	return onKey(ctx, st, shard, key.Name, func(s *server, name string) (*migrate.Copy, error) {
		var sums []byte
		for cursor, more := "", true; more; more = cursor != "" {
			var err error
			if sums, cursor, err = s.step(ctx, digestPiece, key.DB, name, cursor); err != nil || sums == nil {
				return nil, err
			}
		}
		copies, err := s.read(ctx, key.DB, []string{name}, false)
		if err != nil || copies[0] == nil {
			return nil, err
		}
		copies[0].Data = sums
		return copies[0], nil
	})
}
