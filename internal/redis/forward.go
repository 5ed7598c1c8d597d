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

func (r *request) forwardAnywhere() { r.sendTo(r.client.Layout.AnyUp()) }

// forwardHome is for commands that are safe only where one shard has every key.
func (r *request) forwardHome() {
	if shard, ok := r.client.Layout.Home(r.db); ok {
		r.sendTo(shard)
	} else {
		r.refuse()
	}
}

func (s *session) locate(key []byte) int { return s.client.Layout.Locate(s.db, key) }

// locateKey is locate for the i-th of the positions that a keyFinder gave.
func (r *request) locateKey(keys []int, i int) int {
	if i == len(keys)-1 {
		return r.client.Layout.Locate(r.lastKeyDB, r.args[keys[i]])
	}
	return r.locate(r.args[keys[i]])
}

// owner finds the one shard that has all the request's keys, and leaves their
// positions in r.w.keys. If there is no such shard it deals with the request and
// reports false.
func (r *request) owner() (shard int, ok bool) {
	keys, ok := r.findKeys(relay.Recycle(r.w.keys))
	if r.w.keys = keys; !ok {
		return 0, false
	}
	if len(keys) == 0 {
		shard, home := r.client.Layout.Home(r.db)
		if !home {
			r.batch.float()
		}
		return shard, true
	}
	shard = r.locateKey(keys, 0)
	for i := 1; i < len(keys); i++ {
		if other := r.locateKey(keys, i); other != shard {
			r.spans(keys, shard, other)
			return 0, false
		}
	}
	return shard, true
}

func (r *request) findKeys(dst []int) ([]int, bool) {
	if r.lastKeyDB, r.pinnedToKeys = r.db, false; r.cmd.keys != nil {
		return r.cmd.keys(r, dst)
	}
	return specKeys(r, dst)
}

func (r *request) spans(keys []int, shard, other int) {
	permitted := r.emulates() || r.cmd.pops != ""
	// All the emulations but XREAD's take several round trips, which a transaction cannot.
	possible := r.cmd.across != nil && !r.pinnedToKeys && (r.batch == nil || r.cmd.Name == "xread")
	if permitted && possible {
		r.cmd.across(r, keys)
	} else {
		crossShard(r.call, "keys live on "+r.nameBoth(shard, other))
	}
}

func (s *session) nameBoth(a, b int) string {
	return "shards '" + s.client.Layout.Shards[a].Name + "' and '" + s.client.Layout.Shards[b].Name + "'"
}

func crossShard(call *relay.Call, problem string) {
	fail(call, metrics.CrossShard, "CROSSSHARD "+problem+
		"; nothing was done. Give the keys one hash tag, as in {user1}:a and {user1}:b, or see pins and cross_shard in the configuration")
}

// sendTo forwards the request as it is, and its reply likewise.
func (r *request) sendTo(shard int) {
	part := partPlain
	if r.cmd.lookup {
		part = partLookup
	}
	if link := r.replicaLink(shard); link != nil {
		link.Send(r.wire, r.w, r.call, part)
	} else {
		r.send(shard, r.wire, r.w, r.call, part)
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
	reason, failed := errorReason(reply, failure)
	if failed {
		call.Fail(reason, reply)
	}
	return failed
}

func errorReason(reply resp.Value, failure *relay.Failure) (reason metrics.Reason, failed bool) {
	if failure != nil {
		return failure.Reason, true
	}
	return metrics.ShardError, reply.IsError()
}

func (w *worker) countLookup(value resp.Value) {
	if value.IsNull() {
		w.Counters.Misses++
	} else {
		w.Counters.Hits++
	}
}
