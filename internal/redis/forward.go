package redis

import (
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// The worker is the receiver of forwarded requests, and uses their part to know
// which are lookups.
const (
	partPlain = iota
	partLookup
)

// forward sends the request to the shard that owns all its keys.
func (r *request) forward() {
	if r.cmd.OnlyKey > 0 {
		r.sendTo(r.sender.Locate(r.args[r.cmd.OnlyKey]))
	} else if shard, ok := r.owner(); ok {
		r.sendTo(shard)
	}
}

func (r *request) forwardAnywhere() { r.sendTo(r.client.Layout.AnyUp()) }

// forwardIfWhole is for commands that are safe only where one shard has every key.
func (r *request) forwardIfWhole() {
	if shard, ok := r.scriptShard(); ok {
		r.sendTo(shard)
	} else {
		r.refuse()
	}
}

// scriptShard returns the shard that has the whole of the client's database, if one has.
func (s *session) scriptShard() (shard int, ok bool) {
	return s.client.Layout.ScriptShard(s.sender.DB())
}

// sendTo forwards the request as it is, and its reply likewise.
func (r *request) sendTo(shard int) {
	part := partPlain
	if r.cmd.IsLookup {
		part = partLookup
	}
	r.send(shard, r.wire, r.w, part)
}

// send sends a part of the request on the client's path, unless a replica may answer it.
func (r *request) send(shard int, wire []byte, to relay.Receiver, part int) {
	if r.canUseReplica(shard) {
		r.sender.Read(r.cmd, shard, wire, nil, to, r.call, part)
	} else {
		r.sender.Send(shard, wire, to, r.call, part)
	}
}

func (r *request) canUseReplica(shard int) bool {
	return r.client.Layout.Config.Sentinel.ReplicaReads && r.sender.CanUseReplica(r.cmd, shard)
}

// canReach is Sender.CanReach that leaves out the shards whose replicas may answer.
func (r *request) canReach(shards sender.Shards) bool {
	for shard := shards.First; shard < shards.End; shard++ {
		if !r.canUseReplica(shard) && !r.sender.CanReach(sender.OneShard(shard), r.call) {
			return false
		}
	}
	return true
}

// Receive implements relay.Receiver.
func (w *worker) Receive(call *relay.Call, part int, reply []byte, failure *relay.Failure) {
	switch {
	case shardlink.PassError(call, reply, failure):
		return
	case part != partLookup:
	case resp.Value(reply).IsNull():
		w.Counters.Misses++
	default:
		w.Counters.Hits++
	}
	call.Finish(reply)
}
