package redis

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"

	goredis "github.com/redis/go-redis/v9"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A control is the proxy's own connection to a server, off the loops. It is used by
// one goroutine, and is of no further use once a request on it has failed.
type control struct {
	address string
	conn    net.Conn
	client  *goredis.Client
	db      int
}

func dialControl(ctx context.Context, target topology.Target) (*control, error) {
	conn, err := target.Dial(ctx)
	if err != nil {
		return nil, err
	}
	return newControl(conn, target), nil
}

// newControl gives go-redis one ready connection, so that dialling, retrying and
// logging stay ours.
func newControl(conn net.Conn, target topology.Target) *control {
	return &control{address: target.Address, conn: conn, client: goredis.NewClient(&goredis.Options{
		Dialer:   func(context.Context, string, string) (net.Conn, error) { return conn, nil },
		Username: target.User, Password: target.Password,
		Protocol: 2, DisableIdentity: true,
		PoolSize: 1, MaxRetries: -1, ReadTimeout: -1, WriteTimeout: -1, ConnMaxIdleTime: -1,
	})}
}

func (c *control) close() {
	if c != nil {
		_ = c.client.Close()
		_ = c.conn.Close()
	}
}

// ask returns a command's reply, which may be an error reply.
func (c *control) ask(ctx context.Context, words ...string) (resp.Value, error) {
	args := make([]any, len(words))
	for i, word := range words {
		args[i] = word
	}
	stop := context.AfterFunc(ctx, func() { _ = c.conn.Close() })
	cmd := goredis.NewRawCmd(ctx, args...)
	err := c.client.Process(ctx, cmd)
	if !stop() {
		return nil, ctx.Err()
	}
	if denial, ok := errors.AsType[goredis.Error](err); ok {
		// Raw commands keep their error replies, so this is from the login.
		return nil, checkGreeting("AUTH", resp.AppendError(nil, denial.Error()))
	}
	reply, _ := resp.Next(cmd.Val())
	return reply, err
}

// demand is ask for which an error reply is an error.
func (c *control) demand(ctx context.Context, words ...string) (resp.Value, error) {
	reply, err := c.ask(ctx, words...)
	if reply.IsError() {
		return nil, refusal(words[0], reply)
	}
	return reply, err
}

func (c *control) askIn(ctx context.Context, db int, words []string) (resp.Value, error) {
	if db != c.db {
		if _, err := c.demand(ctx, "SELECT", strconv.Itoa(db)); err != nil {
			return nil, err
		}
		c.db = db
	}
	return c.ask(ctx, words...)
}

// refusal returns an error if the reply to a command is one.
func refusal(command string, reply resp.Value) error {
	if !reply.IsError() {
		return nil
	}
	err := fmt.Errorf("it answered %s with: %.200s", command, reply.Text())
	if bytes.Contains(reply, []byte("OOM command not allowed")) {
		return fmt.Errorf("%w: %w", migrate.ErrFull, err)
	}
	return err
}
