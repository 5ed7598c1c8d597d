package redis

import (
	"github.com/ringproxy/ringproxy/internal/metrics"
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
	if r.cmd.fixedKey > 0 {
		r.sendTo(r.locate(r.args[r.cmd.fixedKey]))
	} else if shard, ok := r.owner(); ok {
		r.sendTo(shard)
	}
}

func (r *request) forwardAnywhere() { r.sendTo(r.w.Layout.AnyUp()) }

func (s *session) locate(key []byte) int { return s.w.Layout.Locate(key) }

// owner finds the one shard that has all the request's keys. If there is none it
// answers the request and reports false.
func (r *request) owner() (shard int, ok bool) {
	find := r.cmd.keys
	if find == nil {
		find = specKeys
	}
	keys, ok := find(r, recycle(r.w.keys))
	if r.w.keys = keys; !ok {
		return 0, false
	}
	if len(keys) == 0 {
		return 0, true
	}
	shard = r.locate(r.args[keys[0]])
	for _, at := range keys[1:] {
		if other := r.locate(r.args[at]); other != shard {
			shards := r.w.Layout.Shards
			r.crossShard("keys live on shards '" + shards[shard].Name + "' and '" + shards[other].Name + "'")
			return 0, false
		}
	}
	return shard, true
}

func (r *request) crossShard(problem string) {
	fail(r.call, metrics.CrossShard, "CROSSSHARD "+problem+
		"; nothing was done. Give the keys one hash tag, as in {user1}:a and {user1}:b, or see pins and cross_shard in the configuration")
}

// sendTo forwards the request as it is, and its reply likewise.
func (r *request) sendTo(shard int) {
	part := partPlain
	if r.cmd.lookup {
		part = partLookup
	}
	r.send(shard, r.wire, r.w, r.call, part)
}

// send queues a request on the client's path to a shard. The outcome goes to the
// receiver, possibly before send returns.
func (s *session) send(shard int, wire []byte, to relay.Receiver, call *relay.Call, part int) {
	if link, failure := s.client.Link(shard); failure != nil {
		to.Receive(call, part, failure.Reply, failure)
	} else {
		link.Send(wire, to, call, part)
	}
}

// Receive implements relay.Receiver.
func (w *worker) Receive(call *relay.Call, part int, reply []byte, failure *relay.Failure) {
	if passError(call, reply, failure) {
		return
	}
	if part == partLookup {
		w.countLookup(reply)
	}
	call.Finish(reply)
}

// passError answers the call with reply if that is an error, and reports whether it was.
func passError(call *relay.Call, reply resp.Value, failure *relay.Failure) bool {
	switch {
	case failure != nil:
		call.Fail(failure.Reason, reply)
	case reply.IsError():
		call.Fail(metrics.ShardError, reply)
	default:
		return false
	}
	return true
}

func (w *worker) countLookup(value resp.Value) {
	if value.IsNull() {
		w.Counters.Misses++
	} else {
		w.Counters.Hits++
	}
}
