package blocking

import (
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/loop"
	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

const (
	// A poller looks again this often even if it hears of no change: SWAPDB sends
	// no notice, and a shard may refuse to send any.
	recheck          = time.Second
	recheckUnnoticed = 50 * time.Millisecond
	// briefly is the timeout of a try, for a shard that does not keep it from waiting.
	briefly = 10 * time.Millisecond
)

// A poller waits in the proxy for keys on several shards.
//
// Blocking at each shard would pop from all that get an element at once. So it
// only looks, which has the shards tell it of the next change, and then tries the
// command without blocking on one key at a time.
type poller struct {
	*Wait
	notifiers *Notifiers
	keys      []awaitedKey
	// try runs the command for key i, the first that is there, and ends the call
	// with a null if there was nothing.
	try func(call *relay.Call, i int)

	deadline time.Duration
	timer    *loop.Timer
	looking  bool
	again    bool // a key has changed since this look began
	isBlind  bool // a shard has not told a key's type, and so will not tell of its change
}

// PopAcross waits for an element in any of a pop's keys, which are on several shards.
func PopAcross(r Request, keys []int, notifiers *Notifiers) {
	s := r.Sender
	timeout, ok := r.Timeout()
	if !ok {
		r.Call.Exclusive()
		pop := command.NewPop(r.Request, keys)
		tryOnce(s, sender.At(s.Locate(pop.Names[0])), pop.On(0), r.Call) // for Redis's own error
		return
	}
	pop := command.NewPop(r.WithTimeout(briefly), keys)
	start(r, keys).poll(notifiers, r.Command.Pops, pop.Names, timeout, func(call *relay.Call, i int) {
		tryOnce(s, sender.At(s.Locate(pop.Names[i])), pop.On(i), call)
	})
}

// MoveAcross waits for an element in a move's source. The move gives a null if it finds none.
func MoveAcross(r Request, keys []int, notifiers *Notifiers, move func(*relay.Call)) {
	timeout, ok := r.Timeout()
	if !ok { // for Redis's own error, on a key that never exists
		r.Call.Exclusive()
		place := r.Sender.Locate(r.Args[keys[0]])
		none := []byte(topology.BorrowedPrefix + place.Tag() + "none")
		tryOnce(r.Sender, sender.At(place), resp.AppendCommand(nil, slices.Concat(r.Args[:1], [][]byte{none, none}, r.Args[3:])...), r.Call)
		return
	}
	start(r, keys).poll(notifiers, command.List, [][]byte{r.Args[keys[0]]}, timeout, func(call *relay.Call, _ int) { move(call) })
}

// tryOnce runs a blocking command in a transaction, which keeps it from waiting. It takes a shared
// link, since EXEC on the client's own would end its WATCH.
//
// A shard can refuse that and still take the command itself, as a full one does before Redis 7.2. The
// command then goes as it is, over a link where it holds nobody up.
func tryOnce(s *sender.Sender, dest sender.Dest, wire []byte, call *relay.Call) {
	aside := func(shard *topology.Shard, how sender.Approach, to relay.Receiver) {
		if link, failure := s.LeaseAside(shard); failure != nil {
			to.Receive(call, 0, failure.Reply, failure)
		} else {
			how.Prepare(link)
			link.Send(wire, to, call, 0)
			link.Release()
		}
	}
	s.CarryAside(dest, func(link *relay.Link, how sender.Approach, to relay.Receiver, _ *relay.Call, _ int) {
		if !link.Shard().Abilities().TakesTransactions() {
			aside(link.Shard(), how, to)
			return
		}
		how.Prepare(link)
		shardlink.SendAlone(link, wire, shardlink.OnReply(func(reply resp.Value, failure *relay.Failure) {
			switch {
			case reply.HasCode("EXECABORT"):
				aside(link.Shard(), how, to)
			case reply.IsError():
				to.Receive(call, 0, reply, failure)
			case reply.At(0) == nil:
				failure = shardlink.Unexpected(link.Shard().Name)
				to.Receive(call, 0, failure.Reply, failure)
			default:
				to.Receive(call, 0, reply.At(0), nil)
			}
		}), call)
	}, shardlink.PassReply{}, call)
}

func (w *Wait) poll(notifiers *Notifiers, kind command.KeyType, names [][]byte, timeout time.Duration, try func(*relay.Call, int)) {
	s := w.s
	p := &poller{Wait: w, notifiers: notifiers, try: try, deadline: s.Client.Worker().Loop.Now() + timeout}
	for _, name := range names {
		p.keys = append(p.keys, awaitedKey{kind, string(name)})
	}
	p.timer = s.Client.Worker().Loop.NewTimer(p.wake)
	w.stop = p.wake
	p.notifier().add(p)
	p.wake()
}

func (p *poller) wake() {
	switch {
	case p.looking:
		p.again = true
	case p.unblocking != "" || p.blocked && p.s.Client.Worker().Loop.Now() >= p.deadline:
		p.leave()
		p.endInterrupted()
	default:
		p.look(0)
	}
}

// look asks for the keys' types. The shards answer at different moments, so a key
// is tried only if it is the first, or was the first there at the look before:
//
//	proxy:     high? none                                low? list
//	producer:              RPUSH high 1    RPUSH low 2
func (p *poller) look(expected int) {
	s := p.s
	p.looking, p.again = true, false
	f := s.FanOut(s.Client.Subcall(p.looked), func(f *sender.Fanout) {
		// A Cluster's node that does not answer leaves it blind, and the tries follow the keys.
		isLost := func(part sender.Part) bool {
			return part.Failure != nil && !p.isNothing(part.Reply) && s.Client.Layout.Shards[part.Shard].Cluster == nil
		}
		if lost := slices.IndexFunc(f.Parts, isLost); lost >= 0 {
			shardlink.PassError(f.Call, f.Parts[lost].Reply, f.Parts[lost].Failure)
			return
		}
		if p.isBlind = slices.ContainsFunc(f.Parts, sender.Part.HasFailed); p.isBlind && !p.IsEnding() {
			p.tryEach(f.Call, 0)
			return
		}
		first := -1
		for i, part := range slices.Backward(f.Parts) {
			// Redis reports a key of the wrong type only before it blocks.
			if kind := command.KeyType(part.Reply.Text()); kind == p.keys[i].kind || kind != "none" && !p.blocked {
				first = i
			}
		}
		switch {
		case p.unblocking != "" || first < 0 && p.blocked:
			f.Call.Finish(s.Version().AppendNullArray(nil))
		case first <= 0 || first == expected || p.request.Command.Pops == "":
			p.try(f.Call, max(first, 0)) // with no key there, so that a shard checks the arguments
		default:
			p.look(first)
		}
	})
	f.Lenient = true
	for _, key := range p.keys {
		shard := s.Locate([]byte(key.name)).Shard
		link, failure := p.notifier().link(s.Client.Layout.Shards[shard])
		f.SendOn(shard, link, failure, resp.Command("TYPE", key.name))
	}
	f.Done()
}

// tryEach is for keys that cannot be looked at. One try of a stream reads them all.
func (p *poller) tryEach(call *relay.Call, i int) {
	p.try(p.s.Client.Subcall(func(o relay.Outcome) {
		if p.isNothing(o.Reply) && i+1 < len(p.keys) && p.request.Command.Pops != "" && !p.IsEnding() {
			p.tryEach(call, i+1)
		} else {
			call.End(o)
		}
	}), i)
}

func (p *poller) looked(o relay.Outcome) {
	if !p.isNothing(o.Reply) {
		o.Reply = p.s.Client.Worker().Loop.Buffers.Copy(o.Reply)
		p.leave()
		p.end(o)
		p.s.Client.Worker().Loop.Buffers.Put(o.Reply)
		return
	}
	p.markBlocked()
	p.looking = false
	pause := recheck
	if p.again {
		pause = 0
	} else if p.notifier().isRefused || p.isBlind {
		pause = recheckUnnoticed
	}
	p.timer.Set(min(pause, p.deadline-p.s.Client.Worker().Loop.Now()))
}

func (p *poller) leave() {
	p.timer.Stop()
	p.notifier().remove(p)
}

func (p *poller) notifier() *notifier { return p.notifiers.of(p.s.DB()) }
