package redis

import (
	"bytes"

	"github.com/ringproxy/ringproxy/internal/advice"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/redis/blocking"
	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/pubsub"
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A worker is the relay.Protocol of one relay.Worker.
type worker struct {
	*relay.Worker
	service *Service

	server   *server
	series   []*metrics.Series // by command
	monitors *[]*relay.Inbox   // nil if there is none
	tally    advice.Tally

	// Scratch space, valid while one request is dispatched or one reply is built.
	parsed  resp.Request
	current request
	keys    []int
	wire    []byte
	split   relay.Splitter

	scratch   sender.Scratch
	notifiers *blocking.Notifiers
	feeds     pubsub.Feeds
}

// NewProtocol returns the service's protocol for one worker.
func (s *Service) NewProtocol(w *relay.Worker) relay.Protocol {
	s.workers = append(s.workers, &worker{Worker: w, service: s, notifiers: blocking.NewNotifiers(w)})
	return s.workers[len(s.workers)-1]
}

func (w *worker) NewSession(c *relay.Client) relay.Session {
	s := &session{w: w, client: c, sender: sender.New(c, &w.scratch)}
	if db := c.Layout.Config.DB; db != 0 {
		s.sender.SetMode(db, resp.V2)
	}
	s.logOut()
	return s
}

func (w *worker) Reset() {
	w.parsed, w.split, w.scratch = resp.Request{}, relay.Splitter{}, sender.Scratch{}
}

func (w *worker) Handshake(link *relay.Link, target topology.Target, mode relay.Mode) []relay.Step {
	return shardlink.Handshake(link, target, w.Permit, mode)
}

func (w *worker) Switch(from, to relay.Mode) []relay.Step { return shardlink.Switch(from, to) }

func (w *worker) Ping() []byte { return shardlink.Ping }

func (w *worker) AppendError(dst []byte, text string) []byte { return resp.AppendError(dst, text) }

func (w *worker) NewFramer(mode relay.Mode) relay.Framer {
	return &framer{subscriber: mode == shardlink.SubscriberMode}
}

// refresh takes up what the probes have learnt, and who is monitoring.
func (w *worker) refresh() {
	w.monitors = w.service.monitors.Load()
	if latest := w.service.server.Load(); latest != w.server {
		w.server, w.series = latest, make([]*metrics.Series, len(latest.handlers))
	}
}

func (w *worker) seriesOf(cmd *command.Command) *metrics.Series {
	if w.series[cmd.ID] == nil {
		w.series[cmd.ID] = w.Counters.Command(cmd.Name)
	}
	return w.series[cmd.ID]
}

type framer struct {
	scanner    resp.Scanner
	subscriber bool
}

func (f *framer) Next(in []byte) (int, relay.FrameKind, error) {
	n, err := f.scanner.Scan(in)
	switch in[0] {
	case '-', '!':
		// Older servers put a script's error in the middle of their own.
		if bytes.Contains(in[:n], []byte("READONLY ")) || bytes.HasPrefix(in[:n], []byte("-MASTERDOWN ")) {
			return n, relay.DemotedReply, err
		}
		if shardlink.IsRedirect(in[:n]) { // which is counted as that
			return n, relay.Reply, err
		}
		return n, relay.ErrorReply, err
	case '>':
		return n, relay.Push, err
	}
	if f.subscriber {
		if n == 0 || pubsub.IsMessage(in[:n]) { // confirmations are short
			return n, relay.Push, err
		}
		if pubsub.IsShardUnsubscription(in[:n]) {
			return n, relay.PushUnlessClaimed, err
		}
	}
	return n, relay.Reply, err
}

func (f *framer) Skip() int { return f.scanner.Skip() }

func (f *framer) Needs(in []byte) int { return f.scanner.Needs(in) }
