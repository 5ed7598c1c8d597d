package redis

import (
	"fmt"
	"slices"

	"github.com/ringproxy/ringproxy/internal/keyspec"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

const maxSpareFanouts = 1024

// A fanout is one request answered from several parts. It merges them when the
// last is in, never earlier, so no part outlives its call.
type fanout struct {
	*session
	version resp.Version
	call    *relay.Call
	merge   func(*fanout)
	// write says that the parts change data, so that failing in some is a partial write.
	write bool
	// lenient says that merge can do without the parts that failed.
	lenient bool

	parts   []part
	order   []int32 // for a split, the part that each key went to
	waiting int
}

type part struct {
	shard   int
	reply   resp.Value
	failure *relay.Failure
	rest    []byte // of reply's items, for a merge to use
}

func (p *part) failed() bool { return p.failure != nil || p.reply.IsError() }

// fanOut starts a fanout for the request. The caller sends its parts and then calls done.
func (r *request) fanOut(merge func(*fanout)) *fanout {
	f := r.newFanout(r.call, merge)
	f.write = r.cmd.Flags&keyspec.Write != 0
	return f
}

func (s *session) newFanout(call *relay.Call, merge func(*fanout)) *fanout {
	var f *fanout
	if last := len(s.w.spareFanouts) - 1; last >= 0 {
		f, s.w.spareFanouts = s.w.spareFanouts[last], s.w.spareFanouts[:last]
	} else {
		f = new(fanout)
	}
	f.session, f.version, f.call, f.merge, f.waiting = s, s.version, call, merge, 1
	return f
}

// addPart returns the index of a new part, which Receive must be given once.
func (f *fanout) addPart(shard int) int {
	f.parts = append(f.parts, part{shard: shard})
	f.waiting++
	return len(f.parts) - 1
}

func (f *fanout) send(shard int, wire []byte) {
	f.session.send(shard, wire, f, f.call, f.addPart(shard))
}

// sendOn sends a part over a given link, or fails it if none could be had.
func (f *fanout) sendOn(shard int, link *relay.Link, failure *relay.Failure, wire []byte) {
	if i := f.addPart(shard); failure != nil {
		f.Receive(f.call, i, failure.Reply, failure)
	} else {
		link.Send(wire, f, f.call, i)
	}
}

func (f *fanout) sendToEach(shards shardRange, wire []byte) {
	for shard := shards.first; shard < shards.end; shard++ {
		f.send(shard, wire)
	}
}

// Receive implements relay.Receiver.
func (f *fanout) Receive(_ *relay.Call, i int, reply []byte, failure *relay.Failure) {
	f.parts[i].reply, f.parts[i].failure = f.w.Loop.Buffers.Copy(reply), failure
	f.done()
}

// done ends one of the things that the fanout waits for.
func (f *fanout) done() {
	if f.waiting--; f.waiting > 0 {
		return
	}
	if f.lenient || !f.passFailure() {
		f.merge(f)
	}
	w := f.w
	for _, p := range f.parts {
		w.Loop.Buffers.Put(p.reply)
	}
	clear(f.parts)
	if len(w.spareFanouts) < maxSpareFanouts && cap(f.order) <= 1024 {
		*f = fanout{parts: f.parts[:0], order: f.order[:0]}
		w.spareFanouts = append(w.spareFanouts, f)
	}
}

// passFailure answers the call if any part failed, and reports whether one did.
// The error says that nothing was done only if that is so on every shard.
func (f *fanout) passFailure() bool {
	first := slices.IndexFunc(f.parts, func(p part) bool { return p.failed() })
	if first < 0 {
		return false
	}
	bad := f.parts[first]
	if f.write {
		lost := slices.IndexFunc(f.parts, func(p part) bool { return p.failure != nil && p.failure.Reason == metrics.ShardLost })
		if lost >= 0 {
			bad = f.parts[lost]
		} else if slices.ContainsFunc(f.parts, func(p part) bool { return !p.failed() }) {
			cause := bad.reply.String()
			if bad.failure != nil {
				cause = bad.failure.Cause
			}
			fail(f.call, metrics.ShardLost,
				fmt.Sprintf("SHARDLOST only some shards applied the command; shard '%s' did not (%s)", f.shardName(bad), cause))
			return true
		}
	}
	return passError(f.call, bad.reply, bad.failure)
}

func (f *fanout) shardName(p part) string { return f.client.Layout.Shards[p.shard].Name }

// unexpected answers the call when a part's reply cannot be merged.
func (f *fanout) unexpected(p part) {
	fail(f.call, metrics.ShardLost, "SHARDLOST shard '"+f.shardName(p)+"' gave a reply of the wrong shape; the outcome is unknown")
}
