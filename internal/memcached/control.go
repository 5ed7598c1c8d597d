package memcached

import (
	"bufio"
	"bytes"
	"context"
	"io"
	"net"
)

// A control is the proxy's own text connection to a shard, off the loops. It is of no
// further use once a request on it has failed.
type control struct {
	conn net.Conn
	in   *bufio.Reader
}

func dialControl(ctx context.Context, dial func(context.Context) (net.Conn, error)) (*control, error) {
	conn, err := dial(ctx)
	if err != nil {
		return nil, err
	}
	return &control{conn, bufio.NewReaderSize(conn, 16<<10)}, nil
}

func (c *control) close() {
	if c != nil {
		_ = c.conn.Close()
	}
}

// ask sends lines, and reads the first of the reply.
func (c *control) ask(lines string) (string, error) {
	if _, err := io.WriteString(c.conn, lines+"\r\n"); err != nil {
		return "", err
	}
	return c.readLine()
}

func (c *control) readLine() (string, error) {
	line, err := c.in.ReadSlice('\n')
	return string(bytes.TrimSpace(line)), err
}

// within runs a conversation, which the end of ctx cuts short.
func (c *control) within(ctx context.Context, talk func() error) error {
	stop := context.AfterFunc(ctx, c.close)
	if err := talk(); stop() {
		return err
	}
	return ctx.Err()
}
