package redis

import (
	"strings"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/advice"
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
	} else if r.hasNoShard() || r.checksScripts() {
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
	r.countScript(source)
	if r.hasNoShard() && source != nil && source.TouchesKeys() {
		var span advice.Span
		span.AddDatabase(r.client.Layout, r.sender.DB())
		span.NeedOneShard()
		shardlink.FailCrossShard(r.call, "a script that declares no keys would see only one shard's, unless they are passed as KEYS", &span)
		return
	}
	dest, ok := r.owner()
	if !ok {
		return
	}
	wire := r.wire
	if source != nil && r.checksScripts() {
		wire, load, to = r.checked(source, load != nil)
	}
	if r.canUseReplica(dest.Shard) {
		r.sender.Read(r.cmd, dest, wire, load, to, r.call, partPlain)
	} else {
		r.sender.SendScript(dest, wire, load, to, r.call, partPlain)
	}
}

// warnOfUndeclared does so once for a script.
func (r *request) warnOfUndeclared(sc *scripts.Script, span *advice.Span) {
	if r.checksScripts() || !sc.IsFirstWarning() {
		return
	}
	remedy := "run ringproxy advise"
	if r.client.Layout.Config.HotKeys == config.Show {
		remedy = span.Remedies()
	}
	r.w.Log.Warn("a script appears to use keys that it does not declare, and sees only its own shard's",
		"script", sc.Digest(), "client", r.client.Addr, "remedy", remedy, "hint", "scripts: checked makes such a script fail")
}

func (r *request) scriptLoad() {
	r.w.service.scripts.Remember(r.args[2])
	r.askLiving(command.Same)
}

func (r *request) scriptExists() {
	asked := r.args[:2:2]
	for _, hash := range r.args[2:] {
		sc := r.w.service.scripts.Find(hash)
		for shard := 0; sc != nil && shard < len(r.client.Layout.Shards); shard++ {
			if link, failure := r.sender.Link(shard); failure == nil {
				sc.LoadOn(link)
			}
		}
		if sc == nil && r.checksScripts() { // EVALSHA would not run it
			hash = []byte(strings.Repeat("0", 40))
		}
		asked = append(asked, hash)
	}
	r.wire = resp.AppendCommand(nil, asked...)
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
