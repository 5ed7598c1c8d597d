package sender

import (
	"bytes"

	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/handshake"
	"github.com/ringproxy/ringproxy/internal/redis/scripts"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

const maxSpareReads = 16 << 10

// A read is a request that changes nothing, and so can be sent again to a shard's other server.
type read struct {
	s       *Sender
	dest    Dest
	wire    []byte
	load    *scripts.Script
	runsLua bool
	to      relay.Receiver

	isAtReplica bool
	// The master's failure is the one that the client is told of.
	mastersReply   []byte
	mastersFailure *relay.Failure
	isSecondTry    bool
	// miss is a Cluster replica's reply, which the master is to confirm.
	miss []byte
}

// CanUseReplica reports whether Read may take a command to the shard. A client that relies on the
// master's view of its reads uses no replica.
func (s *Sender) CanUseReplica(cmd *command.Command, shard int) bool {
	return cmd.Replicas != command.NoReplica && s.Client.Layout.Shards[shard].Replica != nil && s.Client.Layout.Mover == nil &&
		s.plan == nil && s.tracker == nil && s.watched == nil
}

// Read is Send or SendScript for a shard with a replica. If one of the two servers cannot answer, the
// other is asked.
func (s *Sender) Read(cmd *command.Command, dest Dest, wire []byte, load *scripts.Script, to relay.Receiver, call *relay.Call, part int) {
	var r *read
	if last := len(s.scratch.reads) - 1; last >= 0 {
		r, s.scratch.reads = s.scratch.reads[last], s.scratch.reads[:last]
	} else {
		r = new(read)
	}
	*r = read{s: s, dest: dest, wire: s.Client.Worker().Loop.Buffers.Copy(wire), load: load, runsLua: cmd.Route == command.Scripting, to: to}
	master := s.Client.Layout.Shards[dest.Shard]
	r.isAtReplica = cmd.Replicas == command.ReplicaFirst && !master.Replica.Lagging.Load() && !master.Replica.Server().IsCutOff
	if _, ok := dest.Slot(); ok { // where the master's turn can be a long wait
		r.isAtReplica = r.isAtReplica && dest.HasOneKey || master.Down() != nil
	}
	r.send(call, part)
}

func (r *read) send(call *relay.Call, part int) {
	var link *relay.Link
	if r.isAtReplica {
		link = r.s.Client.ReplicaLink(r.dest.Shard)
	}
	switch {
	case !r.isAtReplica && r.runsLua:
		r.s.SendScript(r.dest, r.wire, r.load, r, call, part)
	case !r.isAtReplica:
		r.s.Send(r.dest, r.wire, r, call, part)
	case link == nil:
		r.tryOther(call, part)
	case r.runsLua:
		sendScriptOn(link, Approach{}, r.wire, r.load, r, call, part)
	default:
		sendOrRead(link, r.dest.IsRepeatable, r.wire, r, call, part)
	}
}

// Receive implements relay.Receiver.
func (r *read) Receive(call *relay.Call, part int, reply []byte, failure *relay.Failure) {
	hasFailed := failure != nil || handshake.IsPassing(reply)
	_, hasSlot := r.dest.Slot()
	switch {
	case hasSlot && r.isAtReplica && shardlink.IsRedirect(reply):
	case hasSlot && r.isAtReplica && !hasFailed && !r.isSecondTry && mayBeMiss(reply) && r.s.Client.Layout.Shards[r.dest.Shard].Down() == nil:
		// A replica is not told that a slot is moving, and takes a key that has gone ahead for a missing one.
		r.miss = bytes.Clone(reply)
	case !hasFailed:
		r.end(call, part, reply, nil)
		return
	case r.miss != nil:
		r.end(call, part, r.miss, nil)
		return
	case !r.isAtReplica:
		r.mastersReply, r.mastersFailure = bytes.Clone(reply), failure
	}
	r.tryOther(call, part)
}

// mayBeMiss reports whether a reply is one that some command gives for a missing key.
func mayBeMiss(reply resp.Value) bool {
	for item := range reply.All() {
		if !mayBeMiss(item) {
			return false
		}
	}
	switch string(reply.Text()) {
	case "", "0", "-1", "-2", "none":
		return true
	}
	return reply.IsError()
}

func (r *read) tryOther(call *relay.Call, part int) {
	if r.isSecondTry {
		r.end(call, part, r.mastersReply, r.mastersFailure)
		return
	}
	r.isSecondTry, r.isAtReplica = true, !r.isAtReplica
	r.send(call, part)
}

func (r *read) end(call *relay.Call, part int, reply []byte, failure *relay.Failure) {
	to, scratch := r.to, r.s.scratch
	r.s.Client.Worker().Loop.Buffers.Put(r.wire)
	if *r = (read{}); len(scratch.reads) < maxSpareReads {
		scratch.reads = append(scratch.reads, r)
	}
	to.Receive(call, part, reply, failure)
}
