package blocking

import (
	"errors"
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/abilities"
	"github.com/ringproxy/ringproxy/internal/redis/handshake"
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

const (
	// unblockRetry follows a CLIENT UNBLOCK that got to the shard before its target, or found it busy.
	unblockRetry = 10 * time.Millisecond
	// turn is how long a command waits at a time, on a shard that will not unblock it.
	turn = 250 * time.Millisecond
)

var (
	commandClientID  = resp.Command("CLIENT", "ID")
	errCannotUnblock = errors.New("it did not take CLIENT UNBLOCK")
)

// A blockedLink is a wait's part at one shard. There are three ways to end it early:
//
//   - CLIENT UNBLOCK, if the shard takes that and is one server.
//   - Otherwise a command that takes something waits in short turns, and is just not sent again.
//   - Any other has its link closed, which loses nothing.
type blockedLink struct {
	*Wait
	f    *sender.Fanout
	link *relay.Link
	part int

	id         resp.Value // the shard's for the link, or an error; nil until the shard has the command
	inTurns    bool
	isFirst    bool // the turn in flight is
	answered   bool
	unblocking bool // a CLIENT UNBLOCK is on its way
	isClosing  bool
}

// AtShard lets a request wait at the shard that has its keys, whose positions it is given.
func AtShard(r Request, keys []int, place topology.Place) {
	w := start(r, keys)
	w.place, w.keys = place, slices.Clone(keys)
	pass := func(f *sender.Fanout) { f.Call.Finish(f.Parts[0].Reply) }
	w.atShards(sender.OneShard(place.Shard), pass, func(b *blockedLink) {
		w.noteLastIDs(b.link, keys)
		b.send()
	})
}

// atShards calls begin for each link. That must have the request sent, at once or later.
func (w *Wait) atShards(shards sender.Shards, answer func(*sender.Fanout), begin func(*blockedLink)) {
	s := w.s
	var parts []*blockedLink
	w.stop = func() {
		for _, b := range parts {
			b.unblock()
		}
	}
	f := s.FanOut(s.Client.Subcall(w.endAtShard), answer)
	for shard := shards.First; shard < shards.End; shard++ {
		b := &blockedLink{Wait: w, f: f, part: f.AddPart(shard)}
		var failure *relay.Failure
		if b.link, failure = s.PrivateLink(shard); failure != nil {
			b.Receive(nil, b.part, failure.Reply, failure)
			continue
		}
		parts = append(parts, b)
		begin(b)
	}
	f.Done()
}

func (b *blockedLink) send() {
	first := commandClientID
	if shard := b.link.Shard(); shard.Abilities().Lacks(abilities.Unblock) || shard.HasOthers() {
		_, hasTimeout := b.request.Timeout()
		first, b.inTurns = shardlink.Ping, hasTimeout && b.takes()
	}
	// The two travel together, so the first one's reply also shows that the shard has the command.
	b.link.Send(first, shardlink.OnReply(b.identified), nil, 0)
	b.isFirst = true
	b.sendTurn()
}

func (b *blockedLink) timeLeft() time.Duration {
	timeout, _ := b.request.Timeout()
	return timeout - b.request.elapsed()
}

func (b *blockedLink) sendTurn() {
	wire := b.request.Wire
	if b.inTurns {
		wire = b.request.WithTimeout(min(turn, b.timeLeft())).Wire
	}
	b.s.Tracker().Announce(b.link)
	b.link.SendWaiting(wire, b, b.f.Call, b.part)
}

func (b *blockedLink) identified(id resp.Value, failure *relay.Failure) {
	if failure == nil {
		b.id, b.acceptedAt = append(resp.Value(nil), id...), b.s.Client.Worker().Loop.Now()
		b.markBlocked()
		b.unblock()
	}
}

// Receive implements relay.Receiver.
func (b *blockedLink) Receive(call *relay.Call, _ int, reply []byte, failure *relay.Failure) {
	isNull, wasFirst := resp.Value(reply).IsNull(), b.isFirst
	switch b.isFirst = false; {
	case b.isClosing:
		b.answer(call, b.interruption(), nil)
	case !b.inTurns || failure != nil:
		b.answer(call, reply, failure)
	case isNull:
		b.nextTurn()
	case !wasFirst && b.isNothing(reply):
		b.s.Client.Worker().Loop.NewTimer(b.nextTurn).Set(recheckUnnoticed)
	default:
		b.answer(call, reply, nil)
	}
}

func (b *blockedLink) nextTurn() {
	if b.IsEnding() || b.timeLeft() <= 0 {
		b.answer(b.f.Call, b.interruption(), nil)
	} else {
		b.sendTurn()
	}
}

func (b *blockedLink) answer(call *relay.Call, reply []byte, failure *relay.Failure) {
	if _, ok := b.place.Slot(); ok {
		b.isSetBack = b.canGoOn(reply, failure)
	}
	b.answered = true
	b.f.Receive(call, b.part, reply, failure)
}

// unblock holds the wait open until the shard has answered, so that a late CLIENT
// UNBLOCK cannot hit the link's next blocking command.
func (b *blockedLink) unblock() {
	if !b.IsEnding() || b.id == nil || b.answered || b.unblocking || b.inTurns {
		return
	}
	shared, failure := b.s.Client.SharedLink(b.s.ShardOf(b.link))
	if failure != nil || b.id.Kind() != ':' {
		b.close()
		return
	}
	b.unblocking = true
	b.f.Await()
	shardlink.CompareServers(b.link, shared, func(areApart bool) {
		if areApart {
			b.close()
			b.f.Done()
		} else {
			b.unblockThrough(shared)
		}
	})
}

func (b *blockedLink) unblockThrough(shared *relay.Link) {
	shared.Send(resp.Command("CLIENT", "UNBLOCK", b.id.String(), string(b.Wait.unblocking)), shardlink.OnReply(func(reply resp.Value, _ *relay.Failure) {
		switch b.unblocking = false; {
		case reply.String() == "0" || handshake.IsPassing(reply):
			b.s.Client.Worker().Loop.NewTimer(b.unblock).Set(unblockRetry)
		case reply.IsError():
			b.link.Shard().Surprised.Store(true)
			b.close()
		}
		b.f.Done()
	}), nil, 0)
}

// close gives SHARDLOST if the command could have taken something meanwhile.
func (b *blockedLink) close() {
	if !b.answered {
		b.isClosing = !b.takes()
		b.link.Close(errCannotUnblock)
	}
}

// noteLastIDs finds out what each $ in an XREAD means now, so that a restart of the
// wait skips no entry.
func (w *Wait) noteLastIDs(link *relay.Link, keys []int) {
	if w.request.Command.Name != "xread" {
		return
	}
	for _, key := range keys {
		if id := key + len(keys); resp.Is(w.request.Args[id], "$") {
			link.Send(lastEntryOf(w.request.Args[key]), shardlink.OnReply(func(reply resp.Value, _ *relay.Failure) {
				if reply.IsError() {
					w.cannotRestart = true
				} else {
					w.request.Args[id] = lastID(reply)
				}
			}), nil, 0)
		}
	}
}
