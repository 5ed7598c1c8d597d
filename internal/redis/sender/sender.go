// Package sender takes one client's requests to the shards: in its database and protocol, over the
// right link, one at a time or fanned out. It does not decide which shards a command needs.
//
// A client reaches each shard by one path. That is a shared link unless WATCH, a blocking command
// or tracking needs a private one; those three share the lease. A Sender belongs to its client's loop.
package sender

import (
	"bytes"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/redis/rights"
	"github.com/ringproxy/ringproxy/internal/redis/scripts"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/redis/tracking"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// Scratch is the memory that one worker's senders share.
type Scratch struct {
	reply   []byte
	fanouts []*Fanout
	plan    plan
	reads   []*read
	tries   []*try
	lanes   map[uint16]lane // empty
}

// A Sender is one client's. It must not be copied.
type Sender struct {
	Client *relay.Client
	// Rights is nil unless its user is confined.
	Rights *rights.Rights

	scratch *Scratch
	db      int
	version resp.Version
	noTouch bool

	// Each of these is nil or zero unless the client is using the feature.
	tracker       *tracking.Tracker
	plan          *plan
	newest        *try            // of those in flight
	lanes         map[uint16]lane // by slot
	watched       *relay.Link
	watchedAt     topology.Place
	watchedKeys   map[string]struct{} // in a Cluster
	watchIsBroken bool
	isWaiting     bool
	invalidations uint32
}

// New returns a sender in database 0 and RESP2.
func New(client *relay.Client, scratch *Scratch) Sender {
	return Sender{Client: client, scratch: scratch, version: resp.V2}
}

// UseScratch is for a client that has moved to another worker.
func (s *Sender) UseScratch(scratch *Scratch) { s.scratch = scratch }

// Buffer returns empty space in which to build a reply for Finish.
func (s *Sender) Buffer() []byte { return s.scratch.reply }

// Finish answers a call with a reply that was built on Buffer.
func (s *Sender) Finish(call *relay.Call, reply []byte) {
	scratch := s.scratch
	call.Finish(reply)
	scratch.reply = relay.Recycle(reply)
}

// Push is Finish for a frame that answers no request.
func (s *Sender) Push(frame []byte) {
	s.Client.Push(frame)
	s.scratch.reply = relay.Recycle(frame)
}

// DB is the client's database.
func (s *Sender) DB() int { return s.db }

// Version is the client's protocol.
func (s *Sender) Version() resp.Version { return s.version }

// SetMode changes both. The client must have settled.
func (s *Sender) SetMode(db int, version resp.Version) {
	s.db, s.version = db, version
	s.Client.SetMode(s.Mode())
}

// NoTouch reports whether the client has turned CLIENT NO-TOUCH on.
func (s *Sender) NoTouch() bool { return s.noTouch }

// SetNoTouch changes that. The client must have settled.
func (s *Sender) SetNoTouch(noTouch bool) {
	s.noTouch = noTouch
	s.Client.SetMode(s.Mode())
}

// Mode is that of the links that can carry the client's requests.
func (s *Sender) Mode() relay.Mode {
	if s.noTouch {
		return shardlink.Mode(s.db, s.version) | shardlink.NoTouchMode
	}
	return shardlink.Mode(s.db, s.version)
}

// LeaseAside takes a private link that is not the client's path. The caller must release it.
func (s *Sender) LeaseAside(shard *topology.Shard) (*relay.Link, *relay.Failure) {
	return s.Client.Worker().Lease(shard, s.Mode(), shardlink.IgnorePushes{})
}

// Emulates reports whether the pool has cross_shard: emulate.
func (s *Sender) Emulates() bool { return s.Client.Layout.Config.CrossShard == config.Emulate }

// A Dest is where a request goes, and what a Cluster needs to have known of it.
type Dest struct {
	topology.Place
	// OnlyReads lets it be sent again if its reply is lost.
	OnlyReads bool
	// IsRepeatable lets it share the reply of an identical request.
	IsRepeatable bool
	// HasOneKey lets later requests for its slot follow at once.
	HasOneKey bool
}

// At is the Dest of a request that may do anything.
func At(place topology.Place) Dest { return Dest{Place: place} }

// AtShard is that of one with no key.
func AtShard(shard int) Dest { return At(topology.Place{Shard: shard}) }

// Send queues a request on the client's path to a shard, or adds it to the transaction being
// planned. The outcome goes to the receiver, possibly before Send returns. One for a slot follows that
// wherever the Cluster takes it.
func (s *Sender) Send(dest Dest, wire []byte, to relay.Receiver, call *relay.Call, part int) {
	if s.plan != nil {
		s.plan.add(Planned{Place: dest.Place, DB: s.db, Wire: wire, To: to, Call: call, Part: part})
		return
	}
	if slot, ok := dest.Slot(); ok {
		t := s.newTry(dest, slot, to, call, part)
		t.keep(wire)
		t.launch(dest.Shard)
		return
	}
	link, failure := s.Link(dest.Shard)
	if failure != nil {
		to.Receive(call, part, failure.Reply, failure)
		return
	}
	s.tracker.Announce(link)
	sendOrRead(link, dest.IsRepeatable, wire, to, call, part)
}

func sendOrRead(link *relay.Link, isRepeatable bool, wire []byte, to relay.Receiver, call *relay.Call, part int) {
	if isRepeatable {
		link.Read(wire, to, call, part)
	} else {
		link.Send(wire, to, call, part)
	}
}

// An Approach is what a link must be told just before a request.
type Approach struct {
	tracker  *tracking.Tracker
	isAsking bool
}

var commandAsking = resp.Command("ASKING")

// Prepare tells it. A node that refuses ASKING redirects the request again.
func (a Approach) Prepare(link *relay.Link) {
	if a.tracker.Announce(link); a.isAsking {
		link.Verify(shardlink.IfRefused(commandAsking, func() {}))
	}
}

// OnPath is the Approach on a link that Link has returned.
func (s *Sender) OnPath() Approach { return Approach{tracker: s.tracker} }

// A Carrier sends a request that takes more than one Link.Send, and gives the receiver one outcome.
type Carrier func(link *relay.Link, how Approach, to relay.Receiver, call *relay.Call, part int)

// Carry is Send by a Carrier, which for a slot may be called later, and more than once.
func (s *Sender) Carry(dest Dest, carry Carrier, to relay.Receiver, call *relay.Call, part int) {
	if slot, ok := dest.Slot(); ok {
		t := s.newTry(dest, slot, to, call, part)
		t.carry = carry
		t.launch(dest.Shard)
	} else if link, failure := s.Link(dest.Shard); failure != nil {
		to.Receive(call, part, failure.Reply, failure)
	} else {
		carry(link, s.OnPath(), to, call, part)
	}
}

// CarryAside is Carry over a shared link, whatever the client's path. The client must have settled.
func (s *Sender) CarryAside(dest Dest, carry Carrier, to relay.Receiver, call *relay.Call) {
	if slot, ok := dest.Slot(); ok {
		t := s.newTry(dest, slot, to, call, 0)
		if t.carry = carry; s.lanes != nil {
			s.join(t)
		}
		t.sendLate()
	} else if link, failure := s.Client.SharedLink(dest.Shard); failure != nil {
		to.Receive(call, 0, failure.Reply, failure)
	} else {
		carry(link, Approach{}, to, call, 0)
	}
}

// SendScript is Send for a request that runs Lua. If load is not nil, the shard gets that script first.
func (s *Sender) SendScript(dest Dest, wire []byte, load *scripts.Script, to relay.Receiver, call *relay.Call, part int) {
	if s.plan != nil {
		s.plan.add(Planned{Place: dest.Place, DB: s.db, Wire: wire, To: to, Call: call, Part: part, RunsLua: true, Load: load})
	} else if _, ok := dest.Slot(); ok {
		kept := bytes.Clone(wire)
		s.Carry(dest, func(link *relay.Link, how Approach, to relay.Receiver, call *relay.Call, part int) {
			sendScriptOn(link, how, kept, load, to, call, part)
		}, to, call, part)
	} else if link, failure := s.Link(dest.Shard); failure != nil {
		to.Receive(call, part, failure.Reply, failure)
	} else {
		sendScriptOn(link, s.OnPath(), wire, load, to, call, part)
	}
}

func sendScriptOn(link *relay.Link, how Approach, wire []byte, load *scripts.Script, to relay.Receiver, call *relay.Call, part int) {
	load.LoadOn(link)
	how.Prepare(link)
	link.Send(load.ByText(link, wire), to, call, part)
	scripts.CheckReply(link)
}
