package redis

import (
	"github.com/ringproxy/ringproxy/internal/keyspec"
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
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
		r.sendTo(r.destAt(r.sender.Locate(r.args[r.cmd.OnlyKey]), 1))
	} else if dest, ok := r.owner(); ok {
		r.sendTo(dest)
	}
}

// destAt describes the request, or a part of it, that has so many keys.
func (r *request) destAt(place topology.Place, keys int) sender.Dest {
	return sender.Dest{Place: place, OnlyReads: r.cmd.Flags&keyspec.ReadOnly != 0, IsRepeatable: r.cmd.IsRepeatable, HasOneKey: keys == 1}
}

func (r *request) forwardAnywhere() { r.sendTo(sender.AtShard(r.client.Layout.AnyUp())) }

// forwardIfWhole is for commands that are safe only where one shard has every key.
func (r *request) forwardIfWhole() {
	if shard, ok := r.scriptShard(); ok {
		r.sendTo(sender.AtShard(shard))
	} else {
		r.refuse()
	}
}

// scriptShard returns the shard that has the whole of the client's database, if one has.
func (s *session) scriptShard() (shard int, ok bool) {
	return s.client.Layout.ScriptShard(s.sender.DB())
}

// sendTo forwards the request as it is, and its reply likewise.
func (r *request) sendTo(dest sender.Dest) {
	part := partPlain
	if r.cmd.IsLookup {
		part = partLookup
	}
	r.send(dest, r.wire, r.w, part)
}

// send sends a part of the request on the client's path, unless a replica may answer it.
func (r *request) send(dest sender.Dest, wire []byte, to relay.Receiver, part int) {
	if r.canUseReplica(dest.Shard) {
		r.sender.Read(r.cmd, dest, wire, nil, to, r.call, part)
	} else {
		r.sender.Send(dest, wire, to, r.call, part)
	}
}

func (r *request) canUseReplica(shard int) bool {
	return r.client.Layout.ReadsReplicas() && r.sender.CanUseReplica(r.cmd, shard)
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
