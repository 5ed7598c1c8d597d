package main

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"time"
)

func dial(t *target) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(context.Background(), "tcp", t.addr)
	if err != nil {
		return nil, err
	}
	if t.tls {
		conn = tls.Client(conn, &tls.Config{InsecureSkipVerify: true}) // the rig has just made the certificate
	}
	return conn, conn.SetDeadline(time.Now().Add(time.Minute))
}

// ask sends a request, which may be empty, and fails unless the reply is the one given.
func ask(conn net.Conn, request, reply []byte) error {
	if len(request) > 0 {
		if _, err := conn.Write(request); err != nil {
			return err
		}
	}
	buf := make([]byte, min(len(reply), 256<<10))
	for len(reply) > 0 {
		n, err := io.ReadAtLeast(conn, buf[:min(len(buf), len(reply))], 1)
		if err != nil || !bytes.Equal(buf[:n], reply[:n]) {
			return errors.Join(err, fmt.Errorf("got %.60q in place of %.60q", buf[:n], reply))
		}
		reply = reply[n:]
	}
	return nil
}

// connections are open together.
type connections []net.Conn

// open adds n, each of which has first asked something.
func (c *connections) open(t *target, n int, request, reply []byte) error {
	for range n {
		conn, err := dial(t)
		if err != nil {
			return err
		}
		*c = append(*c, conn)
		if err := ask(conn, request, reply); err != nil {
			return fmt.Errorf("%s: %w", t.name, err)
		}
	}
	return nil
}

func (c *connections) close() {
	for _, conn := range *c {
		_ = conn.Close()
	}
}
