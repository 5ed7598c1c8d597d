package redis

import (
	"bytes"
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

type store struct {
	timeout  time.Duration
	linkName string
	conns    map[*topology.Shard]*conn
}

// A conn is a connection, and what its server has said of itself.
type conn struct {
	shardConn
	server  topology.ServerID
	lastDB  int
	maxBulk int
	// usage is the subcommand of OBJECT that gives what the server evicts by, if it does.
	usage string
	// measures is false if it will not answer MEMORY USAGE.
	measures bool
}

func newStore(timeout time.Duration, linkName string) *store {
	return &store{timeout: timeout, linkName: linkName, conns: map[*topology.Shard]*conn{}}
}

func (st *store) IsCache() bool { return false }

func (st *store) Close() {
	for shard := range st.conns {
		st.drop(shard)
	}
}

func (st *store) drop(shard *topology.Shard) {
	if c := st.conns[shard]; c != nil {
		c.Close()
		delete(st.conns, shard)
	}
}

func (c *conn) db(db int) string {
	if db == migrate.LastDB {
		db = c.lastDB
	}
	return strconv.Itoa(db)
}

// in starts a pipeline in a database. A busy server can refuse that and then run the rest, so
// the rest must only read.
func (c *conn) in(db int) *pipeline { return command("SELECT", c.db(db)) }

// script runs Lua that the server takes even when it is full.
func script(source string, keys []string, args ...string) *pipeline {
	return command(slices.Concat([]string{"EVAL", "#!lua flags=allow-oom\n" + source, strconv.Itoa(len(keys))}, keys, args)...)
}

func (st *store) conn(ctx context.Context, shard *topology.Shard) (c *conn, err error) {
	if c = st.conns[shard]; c == nil {
		if c, err = st.dial(ctx, shard); err == nil {
			st.conns[shard] = c
		}
	} else if err = c.Reaches(shard, c.server); err != nil {
		st.drop(shard)
	}
	return c, err
}

func (st *store) dial(ctx context.Context, shard *topology.Shard) (*conn, error) {
	sock, err := socket.Dial(ctx, shard, st.timeout, new(resp.Scanner).Scan)
	if err != nil {
		return nil, err
	}
	c := &conn{shardConn: shardConn{sock, st.timeout}, maxBulk: resp.MaxBulk}
	if err := st.greet(ctx, c, shard.Target()); err != nil {
		sock.Close()
		return nil, err
	}
	return c, nil
}

// greet does without whatever a server will not tell, as many hosted ones will not.
func (st *store) greet(ctx context.Context, c *conn, target topology.Target) error {
	p := new(pipeline)
	if login := handshake.Login(target); login != nil {
		p.add(login...)
	}
	logins := p.n
	p.add("CONFIG", "GET", "databases").add("CONFIG", "GET", "proto-max-bulk-len").add("CONFIG", "GET", "maxmemory-policy")
	if p.add("SELECT", "15").add("MEMORY", "USAGE", migrate.OwnKeyPrefix).add("INFO", "server"); st.linkName != "" {
		p.add("CLIENT", "SETNAME", st.linkName)
	}
	replies, err := c.run(ctx, st.timeout, p)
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
	if n, ok := replies[0].Get("databases").Int(); ok {
		c.lastDB = int(n) - 1
	} else if !replies[3].IsError() {
		c.lastDB = 15
	}
	if n, ok := replies[1].Get("proto-max-bulk-len").Int(); ok {
		c.maxBulk = int(min(max(n, 1<<20), 1<<30))
	}
	if policy := replies[2].Get("maxmemory-policy").String(); strings.HasSuffix(policy, "lfu") {
		c.usage = "FREQ"
	} else if strings.HasSuffix(policy, "lru") {
		c.usage = "IDLETIME"
	}
	c.measures, c.server = !replies[4].IsError(), handshake.ReadID(replies[5])
	return nil
}

// ask returns the replies to what build makes, which may be error replies.
func (st *store) ask(ctx context.Context, shard *topology.Shard, build func(*conn) *pipeline) ([]resp.Value, error) {
	return st.askWithin(ctx, shard, st.timeout, build)
}

func (st *store) askWithin(ctx context.Context, shard *topology.Shard, timeout time.Duration, build func(*conn) *pipeline) ([]resp.Value, error) {
	c, err := st.conn(ctx, shard)
	if err != nil {
		return nil, err
	}
	replies, err := c.run(ctx, timeout, build(c))
	if err != nil {
		st.drop(shard)
	}
	return replies, err
}

// demand is ask for the last reply, where any error reply is an error. It is given the name of
// what it asks for.
func (st *store) demand(ctx context.Context, shard *topology.Shard, name string, build func(*conn) *pipeline) (resp.Value, error) {
	replies, err := st.ask(ctx, shard, build)
	for i := 0; err == nil && i < len(replies); i++ {
		err = failure(name, replies[i])
	}
	if err != nil {
		return nil, err
	}
	return replies[len(replies)-1], nil
}

func (st *store) do(ctx context.Context, shard *topology.Shard, words ...string) (resp.Value, error) {
	return st.demand(ctx, shard, words[0], func(*conn) *pipeline { return command(words...) })
}

// passingStates are further errors that say nothing about a command or its keys.
var passingStates = []string{"MISCONF", "READONLY", "NOREPLICAS", "NOAUTH"}

func isPassing(reply resp.Value) bool {
	return handshake.IsPassing(reply) || slices.ContainsFunc(passingStates, reply.HasCode)
}

func isFull(reply resp.Value) bool {
	return reply.IsError() && bytes.Contains(reply, []byte("OOM command not allowed"))
}

// errorText leaves out the arguments that an unknown command's error quotes.
func errorText(reply resp.Value) string {
	text, _, _ := strings.Cut(reply.String(), ", with args beginning with")
	return text
}

// failure returns an error if the reply to a command is one.
func failure(name string, reply resp.Value) error {
	switch {
	case !reply.IsError():
		return nil
	case isFull(reply):
		return fmt.Errorf("%w: %.200s", migrate.ErrFull, reply.Text())
	}
	return fmt.Errorf("it answered %s with: %.200s", name, errorText(reply))
}

// keyFailure is failure for a command on users' keys.
func keyFailure(name string, reply resp.Value) error {
	if reply.IsError() && !isFull(reply) && !isPassing(reply) {
		return migrate.Refused(name, errorText(reply))
	}
	return failure(name, reply)
}
