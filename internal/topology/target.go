package topology

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"slices"
	"sync"
	"syscall"

	"github.com/ringproxy/ringproxy/internal/endpoint"
)

// A Target is where a server is now, and how to connect to it.
type Target struct {
	endpoint.Endpoint
	TLSConfig *tls.Config // nil for none
	dialled   *dialled    // nil unless it is a shard's
}

// NewTarget uses shardTLS if the endpoint asks for TLS.
func NewTarget(e endpoint.Endpoint, shardTLS *tls.Config) Target {
	if !e.TLS {
		shardTLS = nil
	}
	return Target{Endpoint: e, TLSConfig: shardTLS}
}

// dialled is the local addresses of a shard's last connections.
type dialled struct {
	mu        sync.Mutex
	addresses [256]string
	next      uint8
}

// NoteDialled is told the local address of each new connection.
func (t Target) NoteDialled(address string) {
	if d := t.dialled; d != nil {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.addresses[d.next] = address
		d.next++
	}
}

// HasDialledFrom reports whether one of the shard's last connections had a local address.
func (s *Shard) HasDialledFrom(address string) bool {
	s.dialled.mu.Lock()
	defer s.dialled.mu.Unlock()
	return s.Target().Network == "tcp" && slices.Contains(s.dialled.addresses[:], address)
}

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
