package relay

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/ringproxy/ringproxy/internal/loop"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// redialPause keeps a shard that accepts connections and refuses the handshake
// from being dialled once for each request.
const redialPause = 250 * time.Millisecond

var errUnsolicited = errors.New("it sent a reply to no request")

type linkState uint8

const (
	linkDialing linkState = iota
	linkGreeting
	linkReady
	linkClosed
)

// A link is one connection to a shard. Once closed it is never used again.
type link struct {
	worker   *Worker
	shard    *topology.Shard
	counters *metrics.Shard
	framer   Framer
	conn     *loop.Conn
	state    linkState

	steps []Step // of the handshake, still unanswered
	early []byte // requests that wait for the handshake

	pending queue
	// Offsets in the stream of requests, which starts after the handshake.
	queued, written int64

	watchdog *loop.Timer
	progress time.Duration // when the oldest pending request last got on

	// After a failed handshake, requests fail with refusal until retryAt.
	refusal *Failure
	retryAt time.Duration
}

func (w *Worker) dial(shard int, mode Mode) *link {
	l := &link{worker: w, shard: w.Layout.Shards[shard], counters: w.shardCounters[shard], framer: w.protocol.NewFramer()}
	l.steps = w.protocol.Handshake(l.shard, mode)
	l.counters.Dials++
	l.progress, l.watchdog = w.Loop.Now(), w.Loop.NewTimer(l.checkProgress)
	l.watchdog.Set(w.Layout.Timeout)

	ctx, cancel := context.WithTimeout(w.pool.dialCtx, w.Layout.Timeout)
	w.pool.dialing.Go(func() {
		defer cancel()
		nc, err := l.shard.Dial(ctx)
		if !w.Loop.Post(func() { l.dialed(nc, err) }) && err == nil {
			_ = nc.Close()
		}
	})
	return l
}

func (l *link) dialed(nc net.Conn, err error) {
	if l.state == linkClosed {
		if err == nil {
			_ = nc.Close()
		}
		return
	}
	if err == nil {
		l.conn, err = l.worker.Loop.Attach(nc, l, &l.counters.Traffic)
	}
	if err != nil {
		l.shard.Fail(err)
		l.close(err)
		return
	}
	l.state = linkGreeting
	l.counters.Links++
	for _, step := range l.steps {
		l.conn.Queue(step.Request)
		l.written -= int64(len(step.Request))
	}
	l.conn.Flush()
}

func (l *link) send(request []byte, to Receiver, call *Call, part int) {
	now := l.worker.Loop.Now()
	if l.state != linkReady {
		l.early = append(l.early, request...)
	} else {
		if l.pending.len() == 0 {
			l.progress = now
			if !l.watchdog.IsSet() {
				l.watchdog.Set(l.worker.Layout.Timeout)
			}
		}
		l.conn.Queue(request)
		l.conn.Flush()
	}
	l.queued += int64(len(request))
	*l.pending.push() = pending{to: to, call: call, part: part, sent: now, end: l.queued}
}

// Received implements loop.Handler.
func (l *link) Received(in []byte) (used int) {
	l.progress = l.worker.Loop.Now()
	for used < len(in) && l.state != linkClosed {
		n, kind, err := l.framer.Next(in[used:])
		if err == nil && n > 0 {
			err = l.take(in[used:used+n], kind)
		}
		if err != nil {
			l.close(err)
		}
		if n == 0 {
			break
		}
		used += n
	}
	return used
}

func (l *link) take(frame []byte, kind FrameKind) error {
	switch {
	case kind == Push:
		return nil
	case l.state == linkGreeting:
		return l.greeted(frame)
	case l.pending.len() == 0:
		return errUnsolicited
	}
	p := l.pending.pop()
	l.counters.Observe(l.progress - p.sent)
	if kind == ErrorReply {
		l.counters.Errors[metrics.ShardError]++
	}
	p.to.Receive(p.call, p.part, frame, nil)
	return nil
}

func (l *link) greeted(reply []byte) error {
	if err := l.steps[0].Check(reply); err != nil {
		return err
	}
	if l.steps = l.steps[1:]; len(l.steps) == 0 {
		l.state = linkReady
		l.conn.Queue(l.early)
		l.conn.Flush()
		l.early = nil
	}
	return nil
}

// Wrote implements loop.Handler. Only the oldest request's bytes are progress: a
// dead shard's kernel would go on taking later ones for a long time.
func (l *link) Wrote(n int) {
	if l.state == linkReady && l.pending.len() > 0 && l.written < l.pending.first().end {
		l.progress = l.worker.Loop.Now()
	}
	l.written += int64(n)
}

// Ended implements loop.Handler. The next request dials again, and finds out
// whether the shard is gone.
func (l *link) Ended(err error) { l.close(err) }

func (l *link) checkProgress() {
	if l.state == linkReady && l.pending.len() == 0 {
		return
	}
	timeout := l.worker.Layout.Timeout
	if left := l.progress + timeout - l.worker.Loop.Now(); left > 0 {
		l.watchdog.Set(left)
		return
	}
	err := fmt.Errorf("silent for %v", timeout)
	l.shard.Fail(err)
	l.close(err)
}

// close fails every pending request. One that was not written whole cannot have run.
func (l *link) close(err error) {
	w, cause := l.worker, topology.Cause(err)
	down := w.newFailure(metrics.ShardDown, l.shard, cause)
	lost := w.newFailure(metrics.ShardLost, l.shard, cause)
	if l.state == linkGreeting {
		l.refusal, l.retryAt = down, w.Loop.Now()+redialPause
	}
	w.Log.Debug("link closed", "shard", l.shard.Name, "error", err, "pending", l.pending.len())
	l.state, l.early = linkClosed, nil
	l.watchdog.Stop()
	if l.conn != nil {
		l.conn.Abort()
		l.counters.Links--
	}
	for l.pending.len() > 0 {
		p, failure := l.pending.pop(), down
		if p.end <= l.written {
			failure = lost
		}
		l.counters.Observe(w.Loop.Now() - p.sent)
		l.counters.Errors[failure.Reason]++
		p.to.Receive(p.call, p.part, failure.Reply, failure)
	}
}
