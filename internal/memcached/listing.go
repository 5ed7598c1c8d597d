package memcached

import (
	"bytes"
	"errors"
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/loop"
	"github.com/ringproxy/ringproxy/internal/mcwire"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// busyRetry is the pause before a shard whose crawler has other work is asked again.
const busyRetry = 50 * time.Millisecond

var (
	errLayoutChanged = errors.New("the pool's shards have changed")
	errClientGone    = errors.New("its client has gone")
)

// A listing is lru_crawler's dump of every shard, one after another. Each takes a link of its own,
// and its lines are passed on as they come. It ends as memcached's does only if it is whole.
//
// While keys move the shards are listed twice over. A key that the first round misses has moved during
// it, and stays put for the second.
type listing struct {
	s    *session
	call *relay.Call
	wire []byte
	end  []byte

	shards   []*topology.Shard // yet to be listed
	link     *relay.Link       // nil while it waits to ask again
	retry    *loop.Timer
	deadline time.Duration // of those retries
}

func (s *session) list(r *mcwire.Request, call *relay.Call) {
	call.Exclusive()
	l := &listing{s: s, call: call, wire: bytes.Clone(r.Wire), end: replyEnd}
	if string(r.Keys[0]) == "mgdump" {
		l.end = []byte("EN\r\n")
	}
	layout := s.client.Layout
	for i, shard := range layout.Shards {
		if layout.IsEjected(i) {
			continue
		}
		if _, failure := s.client.Link(i); failure != nil {
			call.Fail(failure.Reason, failure.Reply)
			return
		}
		l.shards = append(l.shards, shard)
	}
	if layout.Mover != nil {
		l.shards = slices.Repeat(l.shards, 2)
	}
	s.listing, l.retry = l, s.w.Loop.NewTimer(l.ask)
	l.beginShard()
}

func (l *listing) beginShard() {
	l.deadline = l.s.w.Loop.Now() + l.s.client.Layout.Config.Timeout
	l.ask()
}

func (l *listing) ask() {
	link, failure := l.s.w.Lease(l.shards[0], listingMode, l)
	if failure != nil {
		l.finish(relay.Outcome{Reply: failure.Reply, Failed: true, Reason: failure.Reason})
		return
	}
	l.link = link
	link.CloseOnRelease() // older servers close it themselves
	link.SendWaiting(l.wire, l, l.call, 0)
}

// Pushed implements relay.Holder.
func (l *listing) Pushed(link *relay.Link, line []byte) {
	if !topology.IsOwnKey(mcwire.ListedKey(line)) {
		l.s.client.Stream(link, line)
	}
}

// Lost implements relay.Holder. The request fails next.
func (l *listing) Lost(*relay.Link, error) {}

// Receive implements relay.Receiver for a shard's last line.
func (l *listing) Receive(_ *relay.Call, _ int, reply []byte, failure *relay.Failure) {
	l.link.Release()
	switch l.link = nil; {
	case failure != nil:
		l.finish(relay.Outcome{Reply: reply, Failed: true, Reason: failure.Reason})
	case bytes.HasPrefix(reply, []byte("BUSY")) && l.s.w.Loop.Now() < l.deadline:
		l.retry.Set(busyRetry)
	case !bytes.Equal(reply, l.end) && !bytes.HasPrefix(reply, []byte("NOTSTARTED")): // which says that it has no items
		l.finish(relay.Outcome{Reply: reply, Failed: true, Reason: metrics.ShardError})
	case len(l.shards) == 1:
		l.finish(relay.Outcome{Reply: l.end})
	default:
		l.shards = l.shards[1:]
		l.beginShard()
	}
}

// abort does nothing if the listing is nil.
func (l *listing) abort(why error) {
	switch {
	case l == nil:
	case l.link != nil:
		l.link.Close(why)
	default:
		l.finish(relay.Outcome{Reply: l.s.w.AppendError(nil, "SHARDLOST the listing is not whole ("+why.Error()+")"), Failed: true, Reason: metrics.ShardLost})
	}
}

func (l *listing) finish(o relay.Outcome) {
	l.retry.Stop()
	l.s.listing = nil
	l.call.End(o)
}

type listingFramer struct{}

func (listingFramer) Next(in []byte) (int, relay.FrameKind, error) {
	n, isItem, err := mcwire.NextListed(in)
	if isItem || n == 0 {
		return n, relay.Push, err
	}
	return n, relay.Reply, err
}

func (listingFramer) Skip() int { return 0 }

func (listingFramer) Needs([]byte) int { return 0 }
