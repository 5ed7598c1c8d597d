package relay

import (
	"errors"
	"syscall"
	"time"

	"github.com/ringproxy/ringproxy/internal/loop"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// redialPause keeps a shard that accepts connections and refuses the handshake
// from being dialled once for each request.
const redialPause = 250 * time.Millisecond

const maxTokens = 16 << 10

var errUnsolicited = errors.New("it sent a reply to no request")

// A Link is one connection to a shard. Once closed it fails whatever it is given.
type Link struct {
	worker   *Worker
	group    *shardLinks
	shard    *topology.Shard
	counters *metrics.Shard
	framer   Framer
	conn     *loop.Conn // nil while dialling
	failure  *Failure   // set once it is closed

	pending queue
	// Offsets in the stream of requests.
	queued, written int64

	// A request is not written while a step before it is unanswered.
	delayed   []delayed
	openSteps int    // written and unanswered
	greeting  int    // steps of the handshake still unanswered
	readyAt   uint64 // a number among the worker's requests, from when there was none

	destination
	lease
	recheck     *recheck // nil unless replies are being held back
	isReplaying bool     // those are being handed out
	arrival     arrival
	watchdog    watchdog
	reads       *[recentReads]recentRead // once it has had any
	told        map[uint64]struct{}      // see Once
}

func (g *shardLinks) dial() *Link {
	w := g.worker
	target := g.shard.Target()
	l := &Link{worker: w, group: g, shard: g.shard, counters: g.counters, framer: w.protocol.NewFramer(g.mode)}
	l.destination = destination{address: target.Address, server: g.shard.Server().ID, dialledAt: w.Loop.Now()}
	w.links[l] = struct{}{}
	l.watchdog.outages = g.shard.Outages()
	l.watchdog.timer = w.Loop.NewTimer(l.checkProgress)
	handshake := w.protocol.Handshake(l, target, g.mode)
	l.greeting = len(handshake)
	l.Prepare(handshake...)
	l.counters.Dials++

	w.pool.dialer.Dial(target, w.Layout.Config.Timeout, func(raw loop.RawConn, err error) {
		if !w.Loop.Post(func() { l.dialed(raw, err) }) {
			raw.Close()
		}
	})
	return l
}

func (l *Link) dialed(raw loop.RawConn, err error) {
	if l.failure != nil {
		raw.Close()
		return
	}
	if err == nil {
		l.conn, err = l.worker.Loop.Attach(raw, l, &l.counters.Traffic)
	}
	if err != nil {
		// Neither the proxy's own shortage nor an old address says anything of the shard.
		if !errors.Is(err, syscall.EMFILE) && !l.isLeftBehind() {
			l.shard.Fail(err)
		}
		l.Close(err)
		return
	}
	l.counters.Links++
	l.noteProgress()
	l.sendDelayed()
}

// Send queues a copy of request. The outcome goes to the receiver, at once if the
// link is closed. A request with no call is the proxy's own, and is not counted.
func (l *Link) Send(request []byte, to Receiver, call *Call, part int) {
	if l.worker.IsUnsure() {
		l.Close(l.worker.Permit.Lack())
	}
	if l.failure != nil {
		to.Receive(call, part, l.failure.Reply, l.failure)
		return
	}
	if l.openSteps > 0 || l.conn == nil || l.delayed != nil {
		l.delayed = append(l.delayed, delayed{request: l.worker.Loop.Buffers.Copy(request)})
	} else {
		l.conn.Queue(request)
		l.conn.Flush()
	}
	l.expect(len(request), to, call, part)
}

// SendWaiting is Send for a request that may wait at the shard for any time. The
// link must be a leased one.
func (l *Link) SendWaiting(request []byte, to Receiver, call *Call, part int) {
	if l.Send(request, to, call, part); l.failure == nil {
		l.pending.last().waits = true
	}
}

// Shard returns the link's shard.
func (l *Link) Shard() *topology.Shard { return l.shard }

// Once reports whether this link is being given the token for the first time. A
// link that has had very many forgets them all.
func (l *Link) Once(token uint64) bool {
	if _, ok := l.told[token]; ok {
		return false
	}
	if l.told == nil || len(l.told) == maxTokens {
		l.told = map[uint64]struct{}{}
	}
	l.told[token] = struct{}{}
	return true
}

func (l *Link) expect(size int, to Receiver, call *Call, part int) {
	if l.pending.len() == 0 {
		l.noteProgress()
	}
	l.queued += int64(size)
	if l.worker.sent++; call != nil {
		call.client.lastSent = l.worker.sent
	}
	p := l.pending.push()
	p.to, p.call, p.part, p.sent, p.end = to, call, part, l.worker.Loop.Now(), l.queued
}

// Received implements loop.Handler.
func (l *Link) Received(in []byte) (used int) {
	if l.worker.IsUnsure() { // the reply may come from a shard that no longer owned the key
		l.Close(l.worker.Permit.Lack())
		return 0
	}
	l.noteProgress()
	l.watchdog.outages = l.shard.Outages()
	l.worker.answering = l
	for used < len(in) && l.failure == nil {
		n, kind, err := l.framer.Next(in[used:])
		if err != nil {
			l.Close(err)
		}
		if n == 0 {
			if kind != Push && l.failure == nil && l.recheck == nil {
				used += l.arriving(len(in) - used)
			}
			if len(in)-used >= accountStep && l.failure == nil {
				l.conn.Expect(l.framer.Needs(in[used:]))
			}
			break
		}
		if l.recheck == nil {
			l.take(in[used:used+n], kind)
		} else {
			l.holdBack(in[used:used+n], kind)
		}
		used += n
	}
	if l.worker.answering = nil; l.isDoubted && l.pending.len() == 0 {
		l.closeIfOutdated()
	}
	return used
}

func (l *Link) take(frame []byte, kind FrameKind) {
	var failure *Failure
	if l.arrival.client != nil {
		if failure = l.arrived(); failure != nil {
			frame, kind = failure.Reply, Reply
		}
	}
	if kind == PushUnlessClaimed {
		kind = l.judge(frame)
	}
	if kind == Push {
		if l.holder != nil {
			l.holder.Pushed(l, frame)
		}
		return
	}
	if l.pending.len() == 0 {
		l.Close(errUnsolicited)
		return
	}
	if kind == DemotedReply {
		l.doubt()
	}
	l.answer(frame, failure, kind != Reply, metrics.ShardError)
	if l.leased {
		l.returnIfReleased()
	}
}

func (l *Link) judge(frame []byte) FrameKind {
	if l.pending.len() > 0 {
		if claimant, ok := l.pending.first().to.(Claimant); ok && claimant.Claims(frame) {
			return Reply
		}
	}
	return Push
}

// answer ends the oldest request. A blocking command's wait is left out of the shard's latency.
func (l *Link) answer(reply []byte, failure *Failure, failed bool, reason metrics.Reason) {
	p := l.pending.first()
	to, call, part, sharers := p.to, p.call, p.part, p.sharers
	switch {
	case call == nil:
	case p.waits:
		l.counters.Requests++
	default:
		l.counters.Observe(l.worker.Loop.Now() - p.sent)
	}
	if failed && call != nil {
		l.counters.Errors[reason]++
	}
	l.pending.pop()
	if to.Receive(call, part, reply, failure); sharers != nil {
		l.worker.answerSharers(sharers, reply, failure)
	}
}

// Wrote implements loop.Handler. Only the oldest request's bytes are progress: a
// dead shard's kernel would go on taking later ones for a long time.
func (l *Link) Wrote(n int) {
	if l.pending.len() > 0 && l.written < l.pending.first().end {
		l.noteProgress()
	}
	l.written += int64(n)
}

// Ended implements loop.Handler. The next request dials again, and finds out
// whether the shard is gone.
func (l *Link) Ended(err error) { l.Close(err) }

// Close drops the link and fails its pending requests, giving err as the cause. A
// request that was not written whole cannot have run.
func (l *Link) Close(err error) {
	if l.failure != nil {
		return
	}
	w, cause := l.worker, topology.Cause(err)
	l.failure, l.delayed, l.recheck = w.newFailure(metrics.ShardDown, l.shard, cause), nil, nil
	if refusal, ok := errors.AsType[Refusal](err); ok {
		l.failure.Reply = refusal.Reply
	}
	w.Log.Debug("link closed", "shard", l.shard.Name, "error", err, "pending", l.pending.len())
	l.watchdog.timer.Stop()
	if l.arrival.client != nil {
		l.arrived()
	}
	if l.conn != nil {
		l.written = l.conn.Written()
		l.conn.Abort()
		l.counters.Links--
		if l.greeting > 0 && l != l.group.large {
			l.group.refusal, l.group.retryAt = l.failure, w.Loop.Now()+redialPause
		}
	}
	l.group.forget(l)
	delete(w.links, l)
	holder := l.holder
	if l.endLease(); holder != nil {
		holder.Lost(l, err)
	}

	lost := w.newFailure(metrics.ShardLost, l.shard, cause)
	defer func(outer *Link) { w.answering = outer }(w.answering)
	for w.answering = l; l.pending.len() > 0; {
		failure := l.failure
		if l.pending.first().end <= l.written {
			failure = lost
		}
		l.answer(failure.Reply, failure, true, failure.Reason)
	}
}
