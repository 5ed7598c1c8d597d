// Package shardlink is how Redis is spoken on one relay.Link: the link's mode, the proxy's own
// requests, and what becomes of a shard's errors. It knows nothing of sessions or routing, and
// whatever it makes belongs to the link's loop.
package shardlink

import (
	"bytes"
	"errors"
	"strconv"
	"time"

	"github.com/ringproxy/ringproxy/internal/abilities"
	"github.com/ringproxy/ringproxy/internal/redis/handshake"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A mode encodes what a link's replies depend on: the database, the protocol and CLIENT NO-TOUCH.
const (
	resp3Mode relay.Mode = 1 << iota
	// SubscriberMode is RESP2 in which messages are pushes and confirmations are replies.
	SubscriberMode
	// NoTouchMode is added to another.
	NoTouchMode
	dbShift = iota
)

// ReconnectPause is how often a client's state is offered again to a shard that has lost it.
const ReconnectPause = 100 * time.Millisecond

// Ping changes nothing and has one reply, in any mode.
var Ping = resp.Command("PING")

// Mode returns that of the links for a database and a protocol.
func Mode(db int, version resp.Version) relay.Mode {
	return relay.Mode(db)<<dbShift | relay.Mode(version-resp.V2)
}

// MustSucceed is a step whose failure makes its link useless.
func MustSucceed(args ...string) relay.Step {
	return relay.Step{Request: resp.Command(args...), Check: func(reply []byte) error {
		err := handshake.Check(args[0], reply)
		if err != nil && handshake.IsPassing(reply) {
			return relay.Refusal{Reply: bytes.Clone(reply)}
		}
		return err
	}}
}

// IfRefused is a step that calls refused if it gets an error, and leaves its link open.
func IfRefused(request []byte, refused func()) relay.Step {
	return relay.Step{Request: request, Check: func(reply []byte) error {
		if resp.Value(reply).IsError() {
			refused()
		}
		return nil
	}}
}

// Handshake lists what a new link is told. The permit may be nil.
func Handshake(link *relay.Link, target topology.Target, permit *topology.Permit, mode relay.Mode) (steps []relay.Step) {
	shard := link.Shard()
	has := shard.Abilities()
	if login := handshake.Login(target); login != nil {
		steps = append(steps, MustSucceed(login...))
	}
	switch {
	case permit == nil || permit.LinkName == "":
	case has.Lacks(abilities.Hello):
		steps = append(steps, MustSucceed("CLIENT", "SETNAME", permit.LinkName))
	default: // which no ACL denies, and a busy server takes
		steps = append(steps, MustSucceed("HELLO", "2", "SETNAME", permit.LinkName))
	}
	if ask := handshake.AskID(has); ask != nil {
		steps = append(steps, relay.Step{Request: resp.Command(ask...), Check: func(reply []byte) error {
			link.SetServer(handshake.ReadID(reply))
			return nil
		}})
	}
	if ask := handshake.AskRole(shard, has); ask != nil && shard.IsDiscovered() {
		steps = append(steps, relay.Step{Request: resp.Command(ask...), Check: func(reply []byte) error { return handshake.ReadRole(reply).Check(shard) }})
	}
	if shard.Cluster != nil && shard.IsReplica() {
		steps = append(steps, MustSucceed("READONLY"))
	}
	steps = append(append(steps, Switch(0, mode)...), MustSucceed("PING"))
	steps[0].Check = unlessFull(link, steps[0].Check)
	return steps
}

var errFull = errors.New("it has reached its maxclients")

// unlessFull is for a link's first reply. A full server gives that before it has been asked anything.
func unlessFull(link *relay.Link, check func(reply []byte) error) func(reply []byte) error {
	return func(reply []byte) error {
		if resp.Value(reply).HasCode("ERR max number of clients") {
			link.WarnOfShortage(errFull.Error())
			return errFull
		}
		return check(reply)
	}
}

// Switch lists what takes a link from one mode to another.
func Switch(from, to relay.Mode) (steps []relay.Step) {
	if from&resp3Mode != to&resp3Mode {
		steps = append(steps, MustSucceed("HELLO", strconv.Itoa(2+int(to&resp3Mode))))
	}
	if from>>dbShift != to>>dbShift {
		steps = append(steps, MustSucceed("SELECT", strconv.Itoa(int(to>>dbShift))))
	}
	if from&NoTouchMode != to&NoTouchMode {
		steps = append(steps, MustSucceed("CLIENT", "NO-TOUCH", map[bool]string{true: "ON", false: "OFF"}[to&NoTouchMode != 0]))
	}
	return steps
}

// CompareServers tells whether two links to a shard have reached different servers, as soon as both know.
// A client id from one link then means nobody, or somebody else, on the other.
func CompareServers(a, b *relay.Link, then func(areApart bool)) {
	afterGreeting(a, func() {
		afterGreeting(b, func() { then(a.Server().Differs(b.Server())) })
	})
}

// afterGreeting also calls then if the link closes first.
func afterGreeting(link *relay.Link, then func()) {
	if link.IsGreeted() {
		then()
	} else {
		link.Send(Ping, OnReply(func(resp.Value, *relay.Failure) { then() }), nil, 0)
	}
}

// IgnorePushes is the relay.Holder of a lease for a few requests. Their receivers see any loss of the link.
type IgnorePushes struct{}

// Pushed implements relay.Holder.
func (IgnorePushes) Pushed(*relay.Link, []byte) {}

// Lost implements relay.Holder.
func (IgnorePushes) Lost(*relay.Link, error) {}
