package redis

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ringproxy/ringproxy/internal/backend/socket"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/redis/handshake"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A server is a store's connection to one, made when it is first needed, and what that has said of itself.
type server struct {
	shardConn
	shard    *topology.Shard
	linkName string
	// tag puts a key on this master of a Cluster. It is empty for any other server.
	tag    string
	isLost bool

	id      topology.ServerID
	lastDB  int
	maxBulk int
	// policy is its maxmemory-policy, if it tells.
	policy string
	// measures is false if it will not answer MEMORY USAGE.
	measures bool
	// replicas counts those that Inspect has last seen.
	replicas int
}

func (st *store) newServer(shard *topology.Shard, tag string) *server {
	return &server{shardConn: shardConn{timeout: st.timeout}, shard: shard, linkName: st.linkName, tag: tag, maxBulk: resp.MaxBulk}
}

func (s *server) connect(ctx context.Context) (err error) {
	if s.Conn != nil {
		return nil
	}
	if s.Conn, err = socket.Dial(ctx, s.shard, s.timeout, new(resp.Scanner).Scan); err == nil {
		err = s.greet(ctx)
	}
	s.isLost = err != nil
	return err
}

// greet does without whatever a server will not tell, as many hosted ones will not.
func (s *server) greet(ctx context.Context) error {
	p := new(pipeline)
	if login := handshake.Login(s.shard.Target()); login != nil {
		p.add(login...)
	}
	logins := p.n
	p.add("CONFIG", "GET", "databases").add("CONFIG", "GET", "proto-max-bulk-len").add("INFO", "memory")
	if p.add("SELECT", "15").add("MEMORY", "USAGE", s.own(noKey)).add("INFO", "server"); s.linkName != "" {
		p.add("CLIENT", "SETNAME", s.linkName)
	}
	replies, err := s.run(ctx, s.timeout, p)
	if err != nil {
		return err
	}
	if logins > 0 && replies[0].IsError() { // which may quote the password
		return errors.New("it refused the proxy's login; check its user and password")
	}
	if i := slices.IndexFunc(replies, isPassing); i >= 0 {
		return fmt.Errorf("it answered: %.200s", replies[i].Text())
	}
	replies = replies[logins:]
	if n, ok := replies[0].Get("databases").Int(); s.tag != "" {
		s.lastDB = 0
	} else if ok {
		s.lastDB = int(n) - 1
	} else if !replies[3].IsError() {
		s.lastDB = 15
	}
	if n, ok := replies[1].Get("proto-max-bulk-len").Int(); ok {
		s.maxBulk = int(min(max(n, 1<<20), 1<<30))
	}
	s.policy = handshake.InfoField(replies[2].String(), "maxmemory_policy")
	s.measures, s.id = !replies[4].IsError(), handshake.ReadID(replies[5])
	return nil
}

// own returns the stored name of a key that the proxy keeps on each server, such as a lock.
func (s *server) own(name string) string { return withTag(name, s.tag) }

// stored returns the stored name of a key, a conflict or a staged copy.
func (s *server) stored(name string) string {
	if s.tag == "" || migrate.Original(name) == name {
		return name
	}
	return withTag(name, topology.TagFor(slotOf(name)))
}

// withTag is a stored format.
func withTag(name, tag string) string {
	return migrate.OwnKeyPrefix + tag + strings.TrimPrefix(name, migrate.OwnKeyPrefix)
}

func (s *server) db(db int) string {
	if db == migrate.LastDB {
		db = s.lastDB
	}
	return strconv.Itoa(db)
}

// in starts a pipeline in a database. A busy server can refuse that and then run the rest, so
// the rest must only read.
func (s *server) in(db int) *pipeline { return command("SELECT", s.db(db)) }

// noKey is never made.
const noKey = migrate.OwnKeyPrefix + "none"

// evenIfFull goes first in Lua that a full server must take, which it does once a script has begun to write.
const evenIfFull = "redis.call('DEL', KEYS[1])\n"

// script returns the words of a script that starts in a database, its first argument. Only noKey is
// declared, since a Cluster lets a script use several slots but not declare them.
func (s *server) script(source string, db int, args ...string) []string {
	return append([]string{"EVAL", "redis.call('SELECT', ARGV[1])\n" + source, "1", s.own(noKey), s.db(db)}, args...)
}

// send returns replies that may be error replies. A timeout of 0 leaves the time to ctx.
func (s *server) send(ctx context.Context, timeout time.Duration, p *pipeline) ([]resp.Value, error) {
	replies, err := s.run(ctx, timeout, p)
	s.isLost = s.isLost || err != nil
	return replies, err
}

// demand is send for the last reply, where any error reply is an error. It is given the name of
// what it asks for.
func (s *server) demand(ctx context.Context, name string, p *pipeline) (resp.Value, error) {
	replies, err := s.send(ctx, s.timeout, p)
	for i := 0; err == nil && i < len(replies); i++ {
		err = failure(name, replies[i])
	}
	if err != nil {
		return nil, err
	}
	return replies[len(replies)-1], nil
}

func (s *server) do(ctx context.Context, words ...string) (resp.Value, error) {
	return s.demand(ctx, words[0], command(words...))
}

// doOnKeys is for one command on users' keys, which takes as long as they are large.
func (s *server) doOnKeys(ctx context.Context, name string, timeout time.Duration, p *pipeline) (resp.Value, error) {
	replies, err := s.send(ctx, timeout, p)
	if err != nil {
		return nil, err
	}
	return replies[0], keyFailure(name, replies[0])
}
