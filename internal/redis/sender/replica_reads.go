package sender

import (
	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/handshake"
	"github.com/ringproxy/ringproxy/internal/redis/scripts"
	"github.com/ringproxy/ringproxy/internal/relay"
)

const maxSpareReads = 16 << 10

// A read is a request that changes nothing, and so can be sent again to a shard's other server.
type read struct {
	s       *Sender
	shard   int
	wire    []byte
	load    *scripts.Script
	runsLua bool
	to      relay.Receiver

	isAtReplica bool
	// The master's failure is the one that the client is told of.
	mastersReply   []byte
	mastersFailure *relay.Failure
	isSecondTry    bool
}

// CanUseReplica reports whether Read may take a command to the shard. A client that relies on the
// master's view of its reads uses no replica.
func (s *Sender) CanUseReplica(cmd *command.Command, shard int) bool {
	return cmd.Replicas != command.NoReplica && s.Client.Layout.Shards[shard].Replica != nil && s.Client.Layout.Mover == nil &&
		s.plan == nil && s.tracker == nil && s.watched == nil
}

// Read is Send or SendScript for a shard with a replica. If one of the two servers cannot answer, the
// other is asked.
func (s *Sender) Read(cmd *command.Command, shard int, wire []byte, load *scripts.Script, to relay.Receiver, call *relay.Call, part int) {
	var r *read
	if last := len(s.scratch.reads) - 1; last >= 0 {
		r, s.scratch.reads = s.scratch.reads[last], s.scratch.reads[:last]
	} else {
		r = new(read)
	}
	*r = read{s: s, shard: shard, wire: s.Client.Worker().Loop.Buffers.Copy(wire), load: load, runsLua: cmd.Route == command.Scripting, to: to}
	replica := s.Client.Layout.Shards[shard].Replica
	r.isAtReplica = cmd.Replicas == command.ReplicaFirst && !replica.Lagging.Load() && !replica.Server().IsCutOff
	r.send(call, part)
}

func (r *read) send(call *relay.Call, part int) {
	var link *relay.Link
	var failure *relay.Failure
	if r.isAtReplica {
		link = r.s.Client.ReplicaLink(r.shard)
	} else {
		link, failure = r.s.Client.Link(r.shard)
	}
	switch {
	case failure != nil:
		r.Receive(call, part, failure.Reply, failure)
	case link == nil:
		r.tryOther(call, part)
	case r.runsLua:
		load := r.load
		load.LoadOn(link)
		sendScriptOn(link, r.wire, load, r, call, part)
	default:
		link.Send(r.wire, r, call, part)
	}
}

// Receive implements relay.Receiver.
func (r *read) Receive(call *relay.Call, part int, reply []byte, failure *relay.Failure) {
	if failure == nil && !handshake.IsPassing(reply) {
		r.end(call, part, reply, nil)
		return
	}
	if !r.isAtReplica {
		r.mastersReply, r.mastersFailure = append([]byte(nil), reply...), failure
	}
	r.tryOther(call, part)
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
