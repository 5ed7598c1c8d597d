package redis

import (
	"context"
	"errors"
	"net"

	goredis "github.com/redis/go-redis/v9"

	"github.com/ringproxy/ringproxy/internal/backend/socket"
	"github.com/ringproxy/ringproxy/internal/redis/handshake"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A sentinelConn is a go-redis connection to a Sentinel. It is used by one goroutine, and is of no
// further use once a request on it has failed.
type sentinelConn struct {
	conn  net.Conn
	redis *goredis.Client
}

// dialSentinel gives go-redis one ready connection, so that dialling, retrying and logging stay ours.
func dialSentinel(ctx context.Context, target topology.Target) (*sentinelConn, error) {
	ctx, cancel := context.WithTimeout(ctx, sentinelPoll)
	defer cancel()
	conn, err := socket.Connect(ctx, target)
	if err != nil {
		return nil, err
	}
	return &sentinelConn{conn: conn, redis: goredis.NewClient(&goredis.Options{
		Dialer:   func(context.Context, string, string) (net.Conn, error) { return conn, nil },
		Username: target.User, Password: target.Password,
		Protocol: 2, DisableIdentity: true,
		PoolSize: 1, MaxRetries: -1, ReadTimeout: -1, WriteTimeout: -1, ConnMaxIdleTime: -1,
	})}, nil
}

func (c *sentinelConn) close() {
	if c != nil {
		_ = c.redis.Close()
		_ = c.conn.Close()
	}
}

// ask returns a command's reply, which may be an error reply.
func (c *sentinelConn) ask(ctx context.Context, words ...string) (resp.Value, error) {
	args := make([]any, len(words))
	for i, word := range words {
		args[i] = word
	}
	ctx, cancel := context.WithTimeout(ctx, sentinelPoll)
	defer cancel()
	stop := context.AfterFunc(ctx, func() { _ = c.conn.Close() })
	cmd := goredis.NewRawCmd(ctx, args...)
	err := c.redis.Process(ctx, cmd)
	if !stop() {
		return nil, ctx.Err()
	}
	if denial, ok := errors.AsType[goredis.Error](err); ok {
		// Raw commands keep their error replies, so this is from the login.
		return nil, handshake.Check("AUTH", resp.AppendError(nil, denial.Error()))
	}
	reply, _ := resp.Next(cmd.Val())
	return reply, err
}

// demand is ask for which an error reply is an error.
func (c *sentinelConn) demand(ctx context.Context, words ...string) (resp.Value, error) {
	reply, err := c.ask(ctx, words...)
	if reply.IsError() {
		return nil, handshake.Check(words[0], reply)
	}
	return reply, err
}
