// Package redis is what Redis commands mean to the proxy: which it answers
// itself, which it forwards, splits or refuses, and how replies are merged.
//
// Requests reach clients and shards only through package relay. The probes, the store that
// moves keys and the Sentinels' follower run off the loops, each with a control connection.
// A Service is shared by a pool's workers and probes. A worker, with its sessions
// and scratch space, belongs to one loop.
package redis

import (
	"crypto/rand"
	"encoding/hex"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// Options describe a pool.
type Options struct {
	Pool    string
	Version string
}

// A Service is the Redis side of one pool.
type Service struct {
	opts    Options
	runID   string
	started time.Time
	secret  string // makes temporary keys' names unguessable
	scripts scriptStore

	facts   atomic.Pointer[facts]
	mu      sync.Mutex
	byShard map[string]shardFacts
	allow   allowList
	servers sync.Map // from run id to the *probe that is connected to it
}

// NewService returns a service that assumes Redis 7.0 until a probe learns better.
func NewService(opts Options, allow []string) *Service {
	var id [20]byte
	_, _ = rand.Read(id[:]) // never fails
	s := &Service{opts: opts, runID: hex.EncodeToString(id[:]), started: time.Now(), secret: rand.Text(), byShard: map[string]shardFacts{}}
	s.Allow(allow)
	return s
}

// TooManyClients is the reply to a client for whom there is no room.
func (s *Service) TooManyClients() []byte { return []byte("-ERR max number of clients reached\r\n") }

// A worker is the relay.Protocol of one relay.Worker.
type worker struct {
	*relay.Worker
	service *Service

	facts  *facts
	series []*metrics.Series // by command id in facts.table

	// Scratch space, valid while one request is dispatched or one reply is built.
	parsed  resp.Request
	current request
	keys    []int
	wire    []byte
	out     []byte
	split   relay.Splitter

	spareFanouts []*fanout
	notifiers    map[int]*notifier // by database
}

// NewProtocol returns the service's protocol for one worker.
func (s *Service) NewProtocol(w *relay.Worker) relay.Protocol {
	return &worker{Worker: w, service: s, notifiers: map[int]*notifier{}}
}

func (w *worker) NewSession(c *relay.Client) relay.Session {
	s := &session{w: w, client: c, version: resp.V2}
	if db := c.Layout.Config.DB; db != 0 {
		s.setMode(db, resp.V2)
	}
	s.logOut()
	return s
}

func (w *worker) Reset() { w.parsed, w.split, w.spareFanouts = resp.Request{}, relay.Splitter{}, nil }

func (w *worker) NewFramer(mode relay.Mode) relay.Framer {
	return &framer{subscriber: mode == subscriberMode}
}

func (w *worker) AppendError(dst []byte, text string) []byte { return resp.AppendError(dst, text) }

// refresh takes up what the probes have learnt.
func (w *worker) refresh() {
	if latest := w.service.facts.Load(); latest != w.facts {
		w.facts, w.series = latest, make([]*metrics.Series, len(latest.table.all))
	}
}

func (w *worker) seriesOf(cmd *command) *metrics.Series {
	if w.series[cmd.id] == nil {
		w.series[cmd.id] = w.Counters.Command(cmd.Name)
	}
	return w.series[cmd.id]
}

// finish answers a call with a reply that was built on w.out.
func (w *worker) finish(call *relay.Call, reply []byte) {
	call.Finish(reply)
	w.out = relay.Recycle(reply)
}

func fail(call *relay.Call, reason metrics.Reason, text string) {
	call.Fail(reason, resp.AppendError(nil, text))
}

type framer struct {
	scanner    resp.Scanner
	subscriber bool
}

func (f *framer) Next(in []byte) (int, relay.FrameKind, error) {
	n, err := f.scanner.Scan(in)
	switch in[0] {
	case '-', '!':
		return n, relay.ErrorReply, err
	case '>':
		return n, relay.Push, err
	}
	if f.subscriber {
		if _, isMessage := messageKind(in[:n]); isMessage || n == 0 { // confirmations are short
			return n, relay.Push, err
		}
	}
	return n, relay.Reply, err
}

func (f *framer) Skip() int { return f.scanner.Skip() }
