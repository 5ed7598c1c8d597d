package redis

import (
	"context"
	"net"
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/abilities"
	"github.com/ringproxy/ringproxy/internal/backend/socket"
	"github.com/ringproxy/ringproxy/internal/redis/handshake"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A pipeline is commands that are sent together.
type pipeline struct {
	wire []byte
	n    int
}

func (p *pipeline) add(words ...string) *pipeline {
	p.wire, p.n = resp.AppendCommand(p.wire, words...), p.n+1
	return p
}

// grow makes room for two short commands on each of so many keys, and so many bytes of values.
func (p *pipeline) grow(keys, values int) *pipeline {
	p.wire = slices.Grow(p.wire, 72*keys+values)
	return p
}

func command(words ...string) *pipeline { return new(pipeline).add(words...) }

// A shardConn is a connection to a shard. It sends only what it is given: a client library's own
// greeting would make twemproxy hang up.
type shardConn struct {
	*socket.Conn
	timeout time.Duration // for each exchange
}

// logIn takes over a connection that has just been dialled.
func logIn(ctx context.Context, nc net.Conn, target topology.Target, timeout time.Duration) (shardConn, error) {
	c := shardConn{socket.New(nc, target.Address, new(resp.Scanner).Scan), timeout}
	login := handshake.Login(target)
	if login == nil {
		return c, nil
	}
	reply, err := c.ask(ctx, login...)
	if err == nil {
		err = handshake.Check("AUTH", reply)
	}
	if err != nil {
		c.Close()
		return shardConn{timeout: timeout}, err
	}
	return c, nil
}

func (c shardConn) run(ctx context.Context, timeout time.Duration, p *pipeline) ([]resp.Value, error) {
	replies := make([]resp.Value, 0, p.n)
	err := c.Stream(ctx, timeout, p.wire, func(reply []byte) (bool, error) {
		replies = append(replies, reply)
		return len(replies) < p.n, nil
	})
	return replies, err
}

// exchange is run within the timeout, however the replies trickle in.
func (c shardConn) exchange(ctx context.Context, p *pipeline) ([]resp.Value, error) {
	ctx, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	return c.run(ctx, 0, p)
}

// ask returns a command's reply, which may be an error reply. No words get no reply.
func (c shardConn) ask(ctx context.Context, words ...string) (resp.Value, error) {
	if len(words) == 0 {
		return nil, nil
	}
	replies, err := c.exchange(ctx, command(words...))
	if err != nil {
		return nil, err
	}
	return replies[0], nil
}

// identify asks which server the connection has reached. It reports false if the server has refused
// what it was expected to tell.
func (c shardConn) identify(ctx context.Context, shard *topology.Shard, has *abilities.Shard) (role handshake.Role, id topology.ServerID, told bool, err error) {
	ofID, err := c.ask(ctx, handshake.AskID(has)...)
	if err != nil {
		return role, 0, false, err
	}
	ofRole, err := c.ask(ctx, handshake.AskRole(shard, has)...)
	return handshake.ReadRole(ofRole), handshake.ReadID(ofID), err == nil && !ofID.IsError() && !ofRole.IsError(), err
}
