package redis

import (
	"errors"
	"time"

	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// unblockRetry follows a CLIENT UNBLOCK that got to the shard before its target.
const unblockRetry = 10 * time.Millisecond

var (
	commandClientID = resp.Command("CLIENT", "ID")
	// From Redis 7.2, WAIT counts only what its own connection has written. This
	// writes nothing that anyone sees, and is replicated after the client's writes.
	stepMarkReplication = mustSucceed("SPUBLISH", "ringproxy:wait", "")

	errCannotUnblock = errors.New("it did not take CLIENT UNBLOCK")
)

// block runs a blocking command whose keys share a shard, at that shard.
func (r *request) block() {
	shard, ok := r.owner()
	switch {
	case !ok:
	case r.batch != nil:
		r.sendTo(shard)
	default:
		r.waitAt(shardRange{shard, shard + 1}, r.startWait(r.w.keys), (*fanout).mergeSame)
	}
}

func whenBlocking(_ *session, args [][]byte) bool {
	_, timeout := streamOptions(args)
	return timeout > 0
}

func (r *request) readStreams() {
	if whenBlocking(r.session, r.args) {
		r.block()
	} else {
		r.forward()
	}
}

func (r *request) awaitReplicas() {
	if r.batch != nil {
		r.ask(r.dbShards(), (*fanout).mergeLowest)
	} else if r.allReachable(r.dbShards()) {
		r.waitAt(r.dbShards(), r.startWait(nil), (*fanout).mergeLowest)
	}
}

// A blockedLink is a wait's part at one shard.
type blockedLink struct {
	*wait
	f    *fanout
	link *relay.Link
	part int

	id         resp.Value // the shard's for the link, once it has told it
	answered   bool
	unblocking bool // a CLIENT UNBLOCK is on its way
}

func (r *request) waitAt(shards shardRange, w *wait, merge func(*fanout)) {
	s := r.session
	var parts []*blockedLink
	w.stop = func() {
		for _, b := range parts {
			b.unblock()
		}
	}
	f := s.newFanout(s.client.Subcall(w.end), merge)
	for shard := shards.first; shard < shards.end; shard++ {
		b := &blockedLink{wait: w, f: f, part: f.addPart(shard)}
		var failure *relay.Failure
		if b.link, failure = s.privateLink(shard); failure != nil {
			b.Receive(nil, b.part, failure.Reply, failure)
			continue
		}
		if r.cmd.Name == "wait" && s.w.facts.release.atLeast(7, 2) {
			b.link.Verify(stepMarkReplication)
		}
		r.noteLastIDs(b.link, w)
		// The two travel together, so the id also shows that the shard has the command.
		b.link.Send(commandClientID, receiverFunc(b.identified), nil, 0)
		s.tracking.announce(b.link)
		b.link.SendWaiting(r.wire, b, f.call, b.part)
		parts = append(parts, b)
	}
	f.done()
}

func (b *blockedLink) identified(id resp.Value, failure *relay.Failure) {
	if failure == nil {
		b.id, b.acceptedAt = append(resp.Value(nil), id...), b.s.w.Loop.Now()
		b.markBlocked()
		b.unblock()
	}
}

// Receive implements relay.Receiver.
func (b *blockedLink) Receive(call *relay.Call, part int, reply []byte, failure *relay.Failure) {
	b.answered = true
	b.f.Receive(call, part, reply, failure)
}

// unblock holds the wait open until the shard has answered, so that a late CLIENT
// UNBLOCK cannot hit the link's next blocking command.
func (b *blockedLink) unblock() {
	if b.wait.unblocking == "" || b.id == nil || b.answered || b.unblocking {
		return
	}
	shared, failure := b.s.client.SharedLink(b.s.shardOf(b.link))
	if failure != nil || b.id.IsError() {
		b.link.Close(errCannotUnblock)
		return
	}
	b.unblocking = true
	b.f.waiting++
	shared.Send(resp.Command("CLIENT", "UNBLOCK", b.id.String(), string(b.wait.unblocking)), receiverFunc(func(reply resp.Value, _ *relay.Failure) {
		b.unblocking = false
		if reply.IsError() {
			b.link.Close(errCannotUnblock)
		} else if reply.String() == "0" {
			b.s.w.Loop.NewTimer(b.unblock).Set(unblockRetry)
		}
		b.f.done()
	}), nil, 0)
}

// noteLastIDs finds out what each $ in an XREAD means now, so that a restart of the
// wait skips no entry.
func (r *request) noteLastIDs(link *relay.Link, w *wait) {
	if r.cmd.Name != "xread" {
		return
	}
	for _, key := range r.w.keys {
		if id := key + len(r.w.keys); resp.Is(r.args[id], "$") {
			link.Send(lastEntryOf(r.args[key]), receiverFunc(func(reply resp.Value, _ *relay.Failure) {
				if !reply.IsError() {
					w.request.Args[id] = lastID(reply)
				}
			}), nil, 0)
		}
	}
}
