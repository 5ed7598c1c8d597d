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
	call  *relay.Call
	merge func(*fanout)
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

// fanOut starts a fanout. The caller sends its parts and then calls done.
func (r *request) fanOut(merge func(*fanout)) *fanout {
	var f *fanout
	if last := len(r.w.spareFanouts) - 1; last >= 0 {
		f, r.w.spareFanouts = r.w.spareFanouts[last], r.w.spareFanouts[:last]
	} else {
		f = new(fanout)
	}
	f.session, f.call, f.merge = r.session, r.call, merge
	f.write, f.waiting = r.cmd.Flags&keyspec.Write != 0, 1
	return f
}

func (f *fanout) send(shard int, wire []byte) {
	f.parts = append(f.parts, part{shard: shard})
	f.waiting++
	f.session.send(shard, wire, f, f.call, len(f.parts)-1)
}

func (f *fanout) sendToAll(wire []byte) {
	for shard := range f.w.Layout.Shards {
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

func (f *fanout) shardName(p part) string { return f.w.Layout.Shards[p.shard].Name }

// unexpected answers the call when a part's reply cannot be merged.
func (f *fanout) unexpected(p part) {
	fail(f.call, metrics.ShardLost, "SHARDLOST shard '"+f.shardName(p)+"' gave a reply of the wrong shape; the outcome is unknown")
}

// reachable answers the request if the shard is known to be down, so that a
// command for several shards fails before any of them has run it.
func (r *request) reachable(shard int) bool {
	_, failure := r.client.Link(shard)
	return failure == nil || !passError(r.call, failure.Reply, failure)
}

func (r *request) allReachable() bool {
	for shard := range r.w.Layout.Shards {
		if !r.reachable(shard) {
			return false
		}
	}
	return true
}

// askAll sends the request as it is to every shard.
func (r *request) askAll(merge func(*fanout)) {
	if r.allReachable() {
		f := r.fanOut(merge)
		f.sendToAll(r.wire)
		f.done()
	}
}

// mergeSame passes on the reply that every part gave.
func (f *fanout) mergeSame() {
	for _, p := range f.parts[1:] {
		if !slices.Equal(p.reply, f.parts[0].reply) {
			f.unexpected(p)
			return
		}
	}
	f.call.Finish(f.parts[0].reply)
}

func (f *fanout) mergeSum() { f.mergeInts(func(a, b int64) int64 { return a + b }) }

func (f *fanout) mergeInts(combine func(a, b int64) int64) {
	var total int64
	for i, p := range f.parts {
		n, ok := p.reply.Int()
		if !ok {
			f.unexpected(p)
			return
		}
		if i > 0 {
			n = combine(total, n)
		}
		total = n
	}
	f.w.finish(f.call, resp.AppendInt(f.w.out, total))
}
