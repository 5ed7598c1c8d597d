package sender

import (
	"fmt"
	"slices"

	"github.com/ringproxy/ringproxy/internal/abilities"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

const (
	maxSpareFanouts = 1024
	// maxSpareKeys is the most keys that a spare fanout keeps room for.
	maxSpareKeys = 1024
)

// A Fanout is one request answered from several parts. It ends when the last is in, never
// earlier, so no part outlives its call.
type Fanout struct {
	Sender *Sender
	Call   *relay.Call
	Parts  []Part
	// Writes says that the parts change data, so that failing in some is a partial write.
	Writes bool
	// Lenient says that it can be answered without the parts that failed.
	Lenient bool

	answer  func(*Fanout)
	merge   command.Merge // if there is no answer
	replies command.Replies
	waiting int
}

// A Part is what one shard has said.
type Part struct {
	Shard   int
	Reply   resp.Value
	Failure *relay.Failure
}

// HasFailed counts an error reply as a failure.
func (p Part) HasFailed() bool { return p.Failure != nil || p.Reply.IsError() }

// FanOut starts a fanout, which gives its parts to answer. The caller sends them and then calls Done.
func (s *Sender) FanOut(call *relay.Call, answer func(*Fanout)) *Fanout {
	var f *Fanout
	if last := len(s.scratch.fanouts) - 1; last >= 0 {
		f, s.scratch.fanouts = s.scratch.fanouts[last], s.scratch.fanouts[:last]
	} else {
		f = new(Fanout)
	}
	f.Sender, f.Call, f.answer, f.waiting = s, call, answer, 1
	return f
}

// FanOutToMerge is FanOut whose answer is Merge. A request that was split gives its Replies.Order.
func (s *Sender) FanOutToMerge(call *relay.Call, merge command.Merge, order []int32) *Fanout {
	f := s.FanOut(call, nil)
	f.merge, f.replies.Order = merge, append(f.replies.Order, order...)
	return f
}

// AddPart returns the index of a new part, which Receive must be given once.
func (f *Fanout) AddPart(shard int) int {
	f.Parts = append(f.Parts, Part{Shard: shard})
	f.waiting++
	return len(f.Parts) - 1
}

// Await has it wait for one more call of Done.
func (f *Fanout) Await() { f.waiting++ }

// Send sends a part on the client's path.
func (f *Fanout) Send(dest Dest, wire []byte) {
	f.Sender.Send(dest, wire, f, f.Call, f.AddPart(dest.Shard))
}

// SendOn sends a part over a given link, or fails it if none could be had.
func (f *Fanout) SendOn(shard int, link *relay.Link, failure *relay.Failure, wire []byte) {
	if i := f.AddPart(shard); failure != nil {
		f.Receive(f.Call, i, failure.Reply, failure)
	} else {
		link.Send(wire, f, f.Call, i)
	}
}

// SendToEach sends the same part to several shards.
func (f *Fanout) SendToEach(shards Shards, wire []byte) {
	for shard := shards.First; shard < shards.End; shard++ {
		f.Send(AtShard(shard), wire)
	}
}

// AskEach sends a part of the proxy's own to every shard. It spares those that would hang up on it.
func (f *Fanout) AskEach(c abilities.Command, wire []byte) {
	for shard := range f.Sender.Client.Layout.Shards {
		if has := f.Sender.Abilities(shard); has.HangsUp && has.Lacks(c) {
			f.Receive(f.Call, f.AddPart(shard), resp.AppendError(nil, has.Refusals[c]), nil)
		} else {
			f.Send(AtShard(shard), wire)
		}
	}
}

// Receive implements relay.Receiver.
func (f *Fanout) Receive(_ *relay.Call, i int, reply []byte, failure *relay.Failure) {
	f.Parts[i].Reply, f.Parts[i].Failure = f.Sender.Client.Worker().Loop.Buffers.Copy(reply), failure
	f.Done()
}

// Done ends one of the things that the fanout waits for.
func (f *Fanout) Done() {
	if f.waiting--; f.waiting > 0 {
		return
	}
	switch {
	case !f.Lenient && f.PassFailure():
	case f.answer != nil:
		f.answer(f)
	default:
		f.Merge(f.merge)
	}
	buffers, scratch := &f.Sender.Client.Worker().Loop.Buffers, f.Sender.scratch
	for _, p := range f.Parts {
		buffers.Put(p.Reply)
	}
	clear(f.Parts)
	clear(f.replies.Parts)
	if len(scratch.fanouts) < maxSpareFanouts && cap(f.replies.Order) <= maxSpareKeys {
		*f = Fanout{Parts: f.Parts[:0], replies: command.Replies{Parts: f.replies.Parts[:0], Order: f.replies.Order[:0]}}
		scratch.fanouts = append(scratch.fanouts, f)
	}
}

// Merge answers the call with one reply made of the parts'.
func (f *Fanout) Merge(merge command.Merge) {
	for _, p := range f.Parts {
		f.replies.Parts = append(f.replies.Parts, p.Reply)
	}
	reply, misfit := merge(f.Sender.Buffer(), &f.replies)
	counters := f.Sender.Client.Worker().Counters
	counters.Hits, counters.Misses = counters.Hits+f.replies.Hits, counters.Misses+f.replies.Misses
	if misfit == command.AllFit {
		f.Finish(reply)
	} else {
		f.FailUnexpected(misfit)
	}
}

// Finish answers the call with a reply that was built on the sender's Buffer.
func (f *Fanout) Finish(reply []byte) { f.Sender.Finish(f.Call, reply) }

// PassFailure answers the call if any part failed, and reports whether one did.
// The error says that nothing was done only if that is so on every shard.
func (f *Fanout) PassFailure() bool {
	first := slices.IndexFunc(f.Parts, Part.HasFailed)
	if first < 0 {
		return false
	}
	bad := f.Parts[first]
	if f.Writes {
		lost := slices.IndexFunc(f.Parts, func(p Part) bool { return p.Failure != nil && p.Failure.Reason == metrics.ShardLost })
		if lost >= 0 {
			bad = f.Parts[lost]
		} else if slices.ContainsFunc(f.Parts, func(p Part) bool { return !p.HasFailed() }) {
			cause := bad.Reply.String()
			if bad.Failure != nil {
				cause = bad.Failure.Cause
			}
			shardlink.Fail(f.Call, metrics.ShardLost,
				fmt.Sprintf("SHARDLOST only some shards applied the command; shard '%s' did not (%s)", f.ShardName(first), cause))
			return true
		}
	}
	return shardlink.PassError(f.Call, bad.Reply, bad.Failure)
}

// ShardName returns that of a part's shard.
func (f *Fanout) ShardName(part int) string {
	return f.Sender.Client.Layout.Shards[f.Parts[part].Shard].Name
}

// FailUnexpected answers the call when a part's reply cannot be merged.
func (f *Fanout) FailUnexpected(part int) { shardlink.FailUnexpected(f.Call, f.ShardName(part)) }
