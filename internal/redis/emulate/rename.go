package emulate

import (
	"slices"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/redis/scripts"
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// removeScript removes a key that still has the dump ARGV[1], and gives a null if it has not. A full
// server runs it, since it adds nothing. An unchanged key can dump differently, so WATCH is preferred.
var removeScript = scripts.New([]byte(`if redis.call('DUMP', KEYS[1]) ~= ARGV[1] then return false end
redis.call('RENAME', KEYS[1], KEYS[2])
return redis.call('UNLINK', KEYS[2])`))

// A rename is an emulation whose source is removed afterwards. It has no link in a Cluster, where the
// source may move meanwhile.
type rename struct {
	*emulation
	call    *relay.Call
	watches bool
	success []byte
}

// Rename copies the source and then removes it, unless it has changed since
// it was read. It watches the source on a link of its own for that.
func Rename(s *sender.Sender, call *relay.Call, request Request) {
	call.Exclusive()
	r := &rename{emulation: newEmulation(request.Keys[1].Place, s, request), call: call}
	source := r.lenders[0]
	r.keepsDump = true
	if _, hasSlot := source.place.Slot(); !hasSlot {
		var failure *relay.Failure
		if r.link, failure = s.LeaseAside(s.Client.Layout.Shards[source.place.Shard]); failure != nil {
			shardlink.PassError(call, failure.Reply, failure)
			return
		}
		if r.watches = s.Abilities(source.place.Shard).TakesTransactions(); r.watches {
			r.link.Verify(shardlink.IfRefused(resp.Command("WATCH", string(source.keys[0])), func() { r.watches = false }))
		}
	}
	r.run(s.Client.Subcall(r.copied))
}

func (r *rename) release() {
	if r.link != nil {
		r.link.Release()
	}
}

func (r *rename) copied(o relay.Outcome) {
	if o.Failed || resp.Value(o.Reply).String() == "0" {
		if r.watches {
			sender.EndWatch(r.link)
		}
		r.release()
		r.call.End(o)
		return
	}
	if r.success = slices.Clone(o.Reply); !r.watches {
		r.removeByScript()
		return
	}
	multi := shardlink.OpenMulti(r.link, shardlink.OnReply(func(reply resp.Value, failure *relay.Failure) {
		if reply.HasCode("EXECABORT") { // as on a full server, before Redis 7.2
			r.removeByScript()
		} else {
			r.removed(reply, failure)
		}
	}), r.call, 0)
	// Deleting the source outright would send a "del" event, which RENAME does not.
	source := r.lenders[0]
	multi.Add(resp.AppendCommand(nil, []byte("RENAME"), source.keys[0], source.renamed[0]))
	multi.Add(resp.AppendCommand(nil, []byte("UNLINK"), source.renamed[0]))
	multi.Exec()
}

func (r *rename) removeByScript() {
	source := r.lenders[0]
	wire := removeScript.Eval([][]byte{source.keys[0], borrowedName(source.place, 0)}, r.lastDump)
	if r.link == nil {
		r.s.Send(sender.At(source.place), wire, shardlink.OnReply(r.removed), r.call, 0)
	} else {
		r.link.Send(wire, shardlink.OnReply(r.removed), r.call, 0)
	}
}

func (r *rename) removed(reply resp.Value, _ *relay.Failure) {
	r.release()
	switch {
	case reply.IsNull():
		shardlink.Fail(r.call, metrics.ShardLost, "SHARDLOST the key was copied to its new name, but it changed meanwhile and was kept under the old one too")
	case reply.IsError():
		shardlink.Fail(r.call, metrics.ShardLost, "SHARDLOST the key was copied to its new name, but may still exist under the old one ("+reply.String()+")")
	default:
		r.call.Finish(r.success)
	}
}
