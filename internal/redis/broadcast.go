package redis

import (
	"slices"

	"github.com/ringproxy/ringproxy/internal/resp"
)

// A shardRange is the shards from first up to end.
type shardRange struct{ first, end int }

func (s *session) allShards() shardRange { return shardRange{0, len(s.client.Layout.Shards)} }

// dbShards is the shards that can have keys of the session's database.
func (s *session) dbShards() shardRange {
	if home, ok := s.client.Layout.Home(s.db); ok {
		return shardRange{home, home + 1}
	}
	return s.allShards()
}

// reachable answers the request if the shard is known to be down, so that a
// command for several shards fails before any of them has run it.
func (r *request) reachable(shard int) bool {
	_, failure := r.link(shard)
	return failure == nil || !passError(r.call, failure.Reply, failure)
}

func (r *request) allReachable(shards shardRange) bool {
	for shard := shards.first; shard < shards.end; shard++ {
		if !r.reachable(shard) {
			return false
		}
	}
	return true
}

// ask sends the request as it is to each of the shards. FUNCTION LOAD runs Lua, and
// an allowed command might.
func (r *request) ask(shards shardRange, merge func(*fanout)) {
	if !r.allReachable(shards) {
		return
	}
	f := r.fanOut(merge)
	f.write = f.write || r.cmd.allowed
	for shard := shards.first; shard < shards.end; shard++ {
		if r.cmd.allowed || r.cmd.route == scripting {
			r.sendScript(shard, r.wire, nil, f, f.call, f.addPart(shard))
		} else {
			f.send(shard, r.wire)
		}
	}
	f.done()
}

// askLiving is ask for a reply that the shards that answer can give by themselves.
func (r *request) askLiving(merge func(*fanout)) {
	f := r.fanOut(func(f *fanout) {
		if slices.ContainsFunc(f.parts, func(p part) bool { return p.failure == nil }) {
			f.parts = slices.DeleteFunc(f.parts, func(p part) bool { return p.failure != nil })
		}
		if !f.passFailure() {
			merge(f)
		}
	})
	f.lenient = true
	f.sendToEach(r.allShards(), r.wire)
	f.done()
}

// askAside asks every shard over a link of its own, because the script in question
// may be what a shared link is waiting for.
func (r *request) askAside(pick func(resp.Value) bool) {
	r.call.Exclusive()
	f := r.fanOut(func(f *fanout) {
		i := slices.IndexFunc(f.parts, func(p part) bool { return p.failure == nil && pick(p.reply) })
		if i < 0 {
			i = max(0, slices.IndexFunc(f.parts, func(p part) bool { return p.failure != nil }))
		}
		if p := f.parts[i]; !passError(f.call, p.reply, p.failure) {
			f.call.Finish(p.reply)
		}
	})
	f.lenient = true
	for shard := range r.client.Layout.Shards {
		link, failure := r.w.Lease(r.client.Layout.Shards[shard], modeOf(0, r.version), errand{})
		if f.sendOn(shard, link, failure, r.wire); failure == nil {
			link.Release()
		}
	}
	f.done()
}
