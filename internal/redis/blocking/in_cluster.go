package blocking

import (
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// canGoOn reports whether a node has ended a wait that its Cluster can take up again. A command that
// takes something may have done so before its link was lost.
func (w *Wait) canGoOn(reply resp.Value, failure *relay.Failure) bool {
	if failure != nil && failure.Reason == metrics.ShardLost && w.takes() {
		return false
	}
	isDemoted := reply.HasCode("UNBLOCKED force unblock")
	mayHaveMoved := reply.HasCode("UNBLOCKED the stream key no longer exists")
	return isDemoted || mayHaveMoved || shardlink.IsRedirect(reply) || w.s.IsSetBack(w.s.Client.Layout.Shards[w.place.Shard], reply, failure)
}

// endAtShard ends the wait, unless it has been set back. It is then tried without waiting, wherever the
// Cluster has its keys, and after a pause it starts again at the slot's owner.
func (w *Wait) endAtShard(o relay.Outcome) {
	if !w.isSetBack {
		w.end(o)
		return
	}
	s := w.s
	s.Client.Layout.Shards[w.place.Shard].Doubt()
	w.stop, w.cannotRestart = func() {}, false
	x := &streamRead{s: s}
	if w.request.Command.Name == "xread" {
		x.names, x.ids = w.request.Args[w.keys[0]:][:len(w.keys)], w.request.Args[w.keys[0]+len(w.keys):]
	}
	x.fixLastIDs(s.Client.Subcall(func(o relay.Outcome) {
		once := w.request.Remainder()
		if _, ok := once.Timeout(); ok {
			once = once.WithTimeout(briefly)
		}
		switch {
		case o.Failed:
			w.end(o)
		case w.IsEnding():
			w.endInterrupted()
		default:
			tryOnce(s, sender.Dest{Place: w.place, OnlyReads: !w.takes()}, once.Wire, s.Client.Subcall(w.tried))
		}
	}))
}

func (w *Wait) tried(o relay.Outcome) {
	if !w.isNothing(o.Reply) {
		w.end(o)
		return
	}
	w.markBlocked()
	w.s.Client.Worker().Loop.NewTimer(func() {
		if timeout, ok := w.request.Timeout(); ok && timeout <= w.request.elapsed() {
			w.Interrupt(AsTimeout)
		}
		w.MakeWay()
		w.endInterrupted()
	}).Set(recheckUnnoticed)
}
