package redis

import (
	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/scripts"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

func (r *request) eval() { r.runScript(r.w.service.scripts.Remember(r.args[1]), nil, r.w) }

func (r *request) fcall() { r.runScript(nil, nil, r.w) }

func (r *request) evalSHA() {
	if sc := r.w.service.scripts.Find(r.args[1]); sc != nil {
		r.runScript(sc, sc, sc)
	} else if r.hasNoShard() {
		// The client then sends the text, which can be checked.
		r.reject("NOSCRIPT No matching script. Please use EVAL.")
	} else {
		r.runScript(nil, nil, r.w)
	}
}

// hasNoShard reports whether a script has neither keys nor a database to say where
// it should run.
func (r *request) hasNoShard() bool {
	_, isWhole := r.scriptShard()
	return !isWhole && string(r.args[2]) == "0"
}

// runScript forwards a script. It is given its source if that is known, and again
// if the shard needs to have it loaded.
func (r *request) runScript(source, load *scripts.Script, to relay.Receiver) {
	if r.hasNoShard() && source != nil && source.TouchesKeys() {
		shardlink.FailCrossShard(r.call, "a script that declares no keys would see only one shard's; pass its keys as KEYS")
		return
	}
	switch dest, ok := r.owner(); {
	case !ok:
	case r.canUseReplica(dest.Shard):
		r.sender.Read(r.cmd, dest, r.wire, load, to, r.call, partPlain)
	default:
		r.sender.SendScript(dest, r.wire, load, to, r.call, partPlain)
	}
}

func (r *request) scriptLoad() {
	r.w.service.scripts.Remember(r.args[2])
	r.askLiving(command.Same)
}

func (r *request) scriptExists() {
	for _, hash := range r.args[2:] {
		sc := r.w.service.scripts.Find(hash)
		for shard := 0; sc != nil && shard < len(r.client.Layout.Shards); shard++ {
			if link, failure := r.sender.Link(shard); failure == nil {
				sc.LoadOn(link)
			}
		}
	}
	r.askLiving(command.LowestOfEach)
}

func (r *request) scriptFlush() {
	if r.sender.CanReach(r.sender.AllShards(), r.call) {
		r.w.service.scripts.Flush()
		r.ask(r.sender.AllShards(), command.Same)
	}
}

func (r *request) killScript() {
	r.askAside(func(reply resp.Value) bool { return !reply.HasCode("NOTBUSY") })
}

func (r *request) functionStats() {
	r.askAside(func(reply resp.Value) bool { return !reply.Get("running_script").IsNull() })
}
