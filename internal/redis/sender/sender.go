// Package sender takes one client's requests to the shards: in its database and protocol, over the
// right link, one at a time or fanned out. It does not decide which shards a command needs.
//
// A client reaches each shard by one path. That is a shared link unless WATCH, a blocking command
// or tracking needs a private one; those three share the lease. A Sender belongs to its client's loop.
package sender

import (
	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/redis/scripts"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/redis/tracking"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// Scratch is the memory that one worker's senders share.
type Scratch struct {
	reply   []byte
	fanouts []*Fanout
	plan    plan
	reads   []*read
}

// A Sender is one client's. It must not be copied.
type Sender struct {
	Client *relay.Client

	scratch *Scratch
	db      int
	version resp.Version
	noTouch bool

	// Each of these is nil or zero unless the client is using the feature.
	tracker       *tracking.Tracker
	plan          *plan
	watched       *relay.Link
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
func (s *Sender) LeaseAside(shard int) (*relay.Link, *relay.Failure) {
	return s.Client.Worker().Lease(s.Client.Layout.Shards[shard], s.Mode(), shardlink.IgnorePushes{})
}

// Emulates reports whether the pool has cross_shard: emulate.
func (s *Sender) Emulates() bool { return s.Client.Layout.Config.CrossShard == config.Emulate }

// Send queues a request on the client's path to a shard, or adds it to the transaction being
// planned. The outcome goes to the receiver, possibly before Send returns.
func (s *Sender) Send(shard int, wire []byte, to relay.Receiver, call *relay.Call, part int) {
	if s.plan != nil {
		s.plan.add(Planned{Shard: shard, DB: s.db, Wire: wire, To: to, Call: call, Part: part})
		return
	}
	link, failure := s.Link(shard)
	if failure != nil {
		to.Receive(call, part, failure.Reply, failure)
		return
	}
	s.tracker.Announce(link)
	link.Send(wire, to, call, part)
}

// SendScript is Send for a request that runs Lua. If load is not nil, the shard gets that script first.
func (s *Sender) SendScript(shard int, wire []byte, load *scripts.Script, to relay.Receiver, call *relay.Call, part int) {
	if s.plan != nil {
		s.plan.add(Planned{Shard: shard, DB: s.db, Wire: wire, To: to, Call: call, Part: part, RunsLua: true, Load: load})
		return
	}
	link, failure := s.Link(shard)
	if failure != nil {
		to.Receive(call, part, failure.Reply, failure)
		return
	}
	load.LoadOn(link)
	s.tracker.Announce(link)
	sendScriptOn(link, wire, load, to, call, part)
}

func sendScriptOn(link *relay.Link, wire []byte, load *scripts.Script, to relay.Receiver, call *relay.Call, part int) {
	link.Send(load.ByText(link, wire), to, call, part)
	scripts.CheckReply(link)
}
