package redis

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"strconv"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/redis/bytype"
	"github.com/ringproxy/ringproxy/internal/redis/handshake"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// migrateTimeout, in milliseconds, is how long a source stands still for a target that does not answer.
const migrateTimeout = "100"

var writePiece = bytype.Writer + bytype.Plainly(`if ARGV[3] ~= 'true' and redis.call('EXISTS', ARGV[2]) == 0 then error('`+unstaged+`', 0) end
local ok, problem = pcall(writePieces, ARGV[2], table.concat(ARGV, '', 4))
redis.call('PEXPIRE', ARGV[2], 60000)
if not ok then error(problem, 0) end`)

func (st *store) WritePiece(ctx context.Context, shard *topology.Shard, staged string, piece []byte, isFirst bool) error {
	_, err := onKey(ctx, st, shard, staged, func(s *server, staged string) (resp.Value, error) {
		words := newArguments(len(piece), s.script(writePiece, migrate.LastDB, staged, strconv.FormatBool(isFirst)))
		return s.doOnKeys(ctx, "a copy by type", s.timeout, words.addData(piece, s.maxBulk).command())
	})
	return err
}

func (st *store) Unstage(ctx context.Context, shard *topology.Shard, staged []string) error {
	_, err := onKeys(ctx, st, shard, staged, func(s *server, staged []string) ([]byte, error) {
		_, err := s.do(ctx, s.script(unlink, migrate.LastDB, staged...)...)
		return nil, err
	})
	return err
}

const unlink = "for i = 2, #ARGV do redis.call('UNLINK', ARGV[i]) end"

// copyAside takes the last database, and then each key with its copy's name. MIGRATE cannot rename.
const copyAside = evenIfFull + `for i = 3, #ARGV, 2 do redis.call('COPY', ARGV[i], ARGV[i + 1], 'DB', ARGV[2]) end
redis.call('SELECT', ARGV[2])
for i = 4, #ARGV, 2 do redis.call('PEXPIRE', ARGV[i], 60000) end`

func (st *store) Send(ctx context.Context, from, to *topology.Shard, db int, keys, staged []string) error {
	target, err := onFirst(ctx, st, to, func(s *server) (*server, error) { return s, nil })
	if err != nil {
		return err
	}
	_, err = onFirst(ctx, st, from, func(s *server) (resp.Value, error) {
		words, err := s.migrateTo(target)
		if err != nil {
			return nil, err
		}
		copying := s.script(copyAside, db, s.db(migrate.LastDB))
		for i, key := range keys {
			copying = append(copying, key, staged[i])
		}
		return s.demand(ctx, "MIGRATE", s.in(migrate.LastDB).add(copying...).add(append(words, staged...)...).add(s.script(unlink, migrate.LastDB, staged...)...))
	})
	return err
}

// migrateTo returns MIGRATE without its keys, or why that should not be tried.
func (s *server) migrateTo(target *server) ([]string, error) {
	ours, theirs := s.shard.Target(), target.shard.Target()
	source, _ := netip.ParseAddrPort(s.Remote())
	address, err := netip.ParseAddrPort(target.Remote())
	login := handshake.Login(theirs)
	switch {
	case s.tag != "" || target.tag != "":
		return nil, errors.New("a Cluster takes only one slot's keys at a time")
	case err != nil || ours.TLS || theirs.TLS || address.Addr().IsLoopback() && source.IsValid() && !source.Addr().IsLoopback():
		return nil, errors.New("the source cannot reach the target as the proxy does")
	case login != nil && !slices.Equal(login, handshake.Login(ours)):
		return nil, errors.New("it would tell the source the target's password")
	case s.policy != "noeviction":
		return nil, errors.New("the source might evict keys to make room for their copies")
	}
	host, port, _ := net.SplitHostPort(target.Remote())
	words := []string{"MIGRATE", host, port, "", target.db(migrate.LastDB), migrateTimeout}
	if len(login) == 3 {
		login[0] = "AUTH2"
	}
	return append(append(words, login...), "KEYS"), nil
}
