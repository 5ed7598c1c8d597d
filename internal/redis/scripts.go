package redis

import (
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

func (r *request) eval() { r.runScript(r.w.service.scripts.remember(r.args[1]), nil, r.w) }

func (r *request) fcall() { r.runScript(nil, nil, r.w) }

func (r *request) evalSHA() {
	if sc := r.w.service.scripts.find(r.args[1]); sc != nil {
		r.runScript(sc, sc, sc)
	} else if r.isHomeless() {
		// The client then sends the text, which can be checked.
		r.reject("NOSCRIPT No matching script. Please use EVAL.")
	} else {
		r.runScript(nil, nil, r.w)
	}
}

// isHomeless reports whether a script has neither keys nor a database to say where
// it should run.
func (r *request) isHomeless() bool {
	_, home := r.client.Layout.Home(r.db)
	return !home && string(r.args[2]) == "0"
}

// runScript forwards a script. It is given its source if that is known, and again
// if the shard needs to have it loaded.
func (r *request) runScript(source, load *script, to relay.Receiver) {
	if r.isHomeless() && source != nil && source.touchesKeys() {
		crossShard(r.call, "a script that declares no keys would see only one shard's; pass its keys as KEYS")
		return
	}
	if shard, ok := r.owner(); ok {
		r.sendScript(shard, r.wire, load, to, r.call, partPlain)
	}
}

// sendScript is send for a request that runs Lua. If load is not nil, the shard
// gets that script first.
func (s *session) sendScript(shard int, wire []byte, load *script, to relay.Receiver, call *relay.Call, part int) {
	if s.batch != nil {
		s.batch.add(shard, wire, to, call, part)
		s.batch.last().script, s.batch.last().fenced = load, true
		return
	}
	link, failure := s.link(shard)
	if failure != nil {
		to.Receive(call, part, failure.Reply, failure)
		return
	}
	load.loadOn(link)
	s.tracking.announce(link)
	link.Send(wire, to, call, part)
	link.Verify(fence)
}

func (r *request) scriptLoad() {
	r.w.service.scripts.remember(r.args[2])
	r.askLiving((*fanout).mergeSame)
}

func (r *request) scriptExists() {
	for _, hash := range r.args[2:] {
		sc := r.w.service.scripts.find(hash)
		for shard := 0; sc != nil && shard < len(r.client.Layout.Shards); shard++ {
			if link, failure := r.link(shard); failure == nil {
				sc.loadOn(link)
			}
		}
	}
	r.askLiving(func(f *fanout) { f.mergeColumns(func(a, b int64) int64 { return min(a, b) }) })
}

func (r *request) scriptFlush() {
	if r.allReachable(r.allShards()) {
		r.w.service.scripts.flush()
		r.broadcast()
	}
}

func (r *request) killScript() {
	r.askAside(func(reply resp.Value) bool { return !reply.HasCode("NOTBUSY") })
}

func (r *request) functionStats() {
	r.askAside(func(reply resp.Value) bool { return !reply.Get("running_script").IsNull() })
}
