package topology

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync/atomic"
	"syscall"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/endpoint"
)

// A Shard is one server of a pool.
type Shard struct {
	Name     string
	Endpoint endpoint.Endpoint
	// Leases counts the private links that all workers have in use to the shard.
	Leases atomic.Int64

	health  atomic.Pointer[health] // nil until the first verdict
	outages atomic.Uint32
	failed  chan struct{} // tells Watch that a worker has called Fail
}

// health is a verdict on a shard: up if err is nil.
type health struct{ err error }

func newShard(s config.Shard) (*Shard, error) {
	e, err := endpoint.Parse(s.Addr)
	if err != nil {
		return nil, fmt.Errorf("shard %s: %w", s.Name, err)
	}
	return &Shard{Name: s.Name, Endpoint: e, failed: make(chan struct{}, 1)}, nil
}

// Dial connects to the shard, resolving its host name anew.
func (s *Shard) Dial(ctx context.Context) (net.Conn, error) {
	var d net.Dialer
	return d.DialContext(ctx, s.Endpoint.Network, s.Endpoint.Address)
}

// Up reports whether the shard is known to answer.
func (s *Shard) Up() bool {
	h := s.health.Load()
	return h != nil && h.err == nil
}

// Down returns why the shard is known not to answer, or nil.
func (s *Shard) Down() error {
	if h := s.health.Load(); h != nil {
		return h.err
	}
	return nil
}

// Fail marks the shard down. Only a probe marks it up again.
func (s *Shard) Fail(err error) {
	if s.judge(err) {
		select {
		case s.failed <- struct{}{}:
		default:
		}
	}
}

// judge records a verdict, and reports whether it begins an outage.
func (s *Shard) judge(err error) bool {
	old := s.health.Swap(&health{err})
	begins := err != nil && (old == nil || old.err == nil)
	if begins {
		s.outages.Add(1)
	}
	return begins
}

// Outages counts the times that the shard has gone down.
func (s *Shard) Outages() uint32 { return s.outages.Load() }

// Cause words a network error for clients, without the addresses in it.
func Cause(err error) string {
	if dns, ok := errors.AsType[*net.DNSError](err); ok && dns != nil {
		return "its name does not resolve"
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errno.Error()
	}
	if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() {
		return "timed out"
	}
	if errors.Is(err, io.EOF) {
		return "it closed the connection"
	}
	if op, ok := errors.AsType[*net.OpError](err); ok {
		return op.Err.Error()
	}
	return err.Error()
}
