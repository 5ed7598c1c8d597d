// Package memcached is what memcached's commands mean to the proxy.
//
// Requests reach clients and shards only through package relay. A Service is shared by
// a pool's workers and probes. A worker, with its sessions and scratch space, belongs to one loop.
package memcached

import (
	"bytes"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/ringproxy/ringproxy/internal/abilities"
	"github.com/ringproxy/ringproxy/internal/mcwire"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A memcached connection speaks the protocol of its first byte, so each has links
// of its own.
const (
	textMode relay.Mode = iota
	binaryMode
	// listingMode is text in which each line about an item is a push.
	listingMode
)

var commandVersion = []byte("version\r\n")

// A Service is the memcached side of one pool.
type Service struct {
	started time.Time

	mu     sync.Mutex
	shards map[string]abilities.Shard
}

// NewService returns a service that knows nothing of its shards yet.
func NewService() *Service {
	return &Service{started: time.Now(), shards: map[string]abilities.Shard{}}
}

// TooManyClients is the reply to a client for whom there is no room.
func (s *Service) TooManyClients() []byte { return []byte("ERROR Too many open connections\r\n") }

// A worker is the relay.Protocol of one relay.Worker.
type worker struct {
	*relay.Worker
	service *Service

	// Scratch space, valid while one request is dispatched or one reply is built.
	request   mcwire.Request
	split     relay.Splitter
	wire, out []byte

	spareFanouts []*fanout
}

// NewProtocol returns the service's protocol for one worker.
func (s *Service) NewProtocol(w *relay.Worker) relay.Protocol { return &worker{Worker: w, service: s} }

func (w *worker) NewSession(c *relay.Client) relay.Session { return &session{w: w, client: c} }

func (w *worker) NewFramer(mode relay.Mode) relay.Framer {
	if mode == listingMode {
		return listingFramer{}
	}
	return &framer{mcwire.Scanner{Binary: mode == binaryMode}}
}

func (w *worker) Handshake(_ *relay.Link, _ topology.Target, mode relay.Mode) []relay.Step {
	if mode == binaryMode {
		return []relay.Step{{Request: mcwire.BinaryPing, Check: func(reply []byte) error {
			if p := mcwire.Packet(reply); p.Status() != mcwire.Success {
				return fmt.Errorf("it answered version with: %.200s", p.Value())
			}
			return nil
		}}}
	}
	return []relay.Step{{Request: commandVersion, Check: func(reply []byte) error { _, err := parseVersion(reply); return err }}}
}

func parseVersion(reply []byte) (string, error) {
	version, ok := bytes.CutPrefix(bytes.TrimSpace(reply), []byte("VERSION "))
	if !ok {
		return "", fmt.Errorf("it answered version with: %.200q", version)
	}
	return string(version), nil
}

// Switch is never needed, since no private link is a client's path.
func (w *worker) Switch(_, _ relay.Mode) []relay.Step { return nil }
func (w *worker) Ping() []byte                        { return commandVersion }

func (w *worker) Reset() { w.request, w.spareFanouts = mcwire.Request{}, nil }

const serverError = "SERVER_ERROR "

var oneLine = strings.NewReplacer("\r", " ", "\n", " ")

func (w *worker) AppendError(dst []byte, text string) []byte {
	return append(dst, serverError+oneLine.Replace(text)+"\r\n"...)
}

// Explain gives no text, since a reply may be binary.
func (w *worker) Explain(metrics.Reason, []byte, bool) (code, text string) { return "", "" }

type framer struct{ scanner mcwire.Scanner }

func (f *framer) Next(in []byte) (int, relay.FrameKind, error) {
	n, err := f.scanner.Scan(in)
	if n > 0 && isError(in[:n], f.scanner.Binary) {
		return n, relay.ErrorReply, nil
	}
	return n, relay.Reply, err
}

func (f *framer) Skip() int { return f.scanner.Skip() }

func (f *framer) Needs([]byte) int { return f.scanner.Needs() }

// isError leaves out the binary statuses that the text protocol has plain replies for.
func isError(reply []byte, binary bool) bool {
	if !binary {
		return mcwire.IsError(reply)
	}
	const exists, notStored = 2, 5
	status := mcwire.Packet(reply).Status()
	return status > exists && status != notStored
}
