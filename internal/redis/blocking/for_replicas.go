package blocking

import (
	"slices"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/scripts"
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// WAIT counts the replicas that have what its own connection has done, and the client's writes went
// over another. So each link first does something that is ordered after them: the first of these
// marks that its shard takes.
var marks = []func(name string) []byte{
	// Before Redis 7.2, any command will do.
	func(string) []byte { return shardlink.Ping },
	// This is replicated and stores nothing. It does not reach the AOF, and a Cluster sends it by another way.
	func(name string) []byte { return resp.Command("SPUBLISH", name, "") },
	func(name string) []byte { return resp.Command("SET", name, "", "PX", "1") },
	func(name string) []byte { return markWhenFull.Eval([][]byte{[]byte(name)}) },
}

var markWhenFull = scripts.NewForFullServers(`return redis.call('SET', KEYS[1], '', 'PX', 1)`)

// The positions in marks at which to start.
const (
	markForOldServers = iota
	markForReplicas
	markForAOF
)

// A replicaWait is WAIT or WAITAOF.
type replicaWait struct {
	*Wait
	merge command.Merge
	links []*relay.Link // by part
	// refusals has, by part, the last error of a shard that took no mark.
	refusals map[int]string
}

// ForReplicas is WAIT or WAITAOF, at every shard of the client's database.
func ForReplicas(r Request, merge command.Merge) {
	w := &replicaWait{Wait: start(r, nil), merge: merge, refusals: map[int]string{}}
	w.atShards(r.Sender.DatabaseShards(), w.answer, func(b *blockedLink) {
		w.links = append(w.links, b.link)
		switch {
		case b.link.Shard().Abilities().Version.IsBefore(7, 2):
			w.mark(b, markForOldServers)
		case r.Command.Name == "wait" && b.link.Shard().Cluster == nil:
			w.mark(b, markForReplicas)
		default:
			w.mark(b, markForAOF)
		}
	})
}

func (w *replicaWait) mark(b *blockedLink, i int) {
	name := topology.WaitMark + w.s.Client.Layout.TagOn(b.link.Shard())
	b.link.Send(marks[i](name), shardlink.OnReply(func(reply resp.Value, failure *relay.Failure) {
		switch {
		case failure != nil:
			b.answer(b.f.Call, reply, failure)
		case !reply.IsError():
			delete(w.refusals, b.part)
			b.send()
		case i+1 < len(marks):
			if i == markForAOF {
				w.refusals[b.part] = reply.String()
			}
			w.mark(b, i+1)
		default:
			b.send() // for the shard's own error, if it has one
		}
	}), nil, 0)
	if i >= markForAOF { // or the key would be counted until its expiry is noticed
		b.link.Send(resp.Command("DEL", name), shardlink.OnReply(func(resp.Value, *relay.Failure) {}), nil, 0)
	}
}

// answer is called only if every part has a reply that is no error.
func (w *replicaWait) answer(f *sender.Fanout) {
	for i, link := range w.links {
		reply := f.Parts[i].Reply
		counts := slices.ContainsFunc(append(slices.Collect(reply.All()), reply), func(v resp.Value) bool { n, _ := v.Int(); return n > 0 })
		switch refusal := w.refusals[i]; {
		case link.Server().Differs(link.Shard().Server().ID):
			FailForNewServer(f.Call, link.Shard())
			return
		case refusal != "" && counts:
			shardlink.Fail(f.Call, metrics.ShardError, "ERR ringproxy cannot tell whether shard '"+link.Shard().Name+
				"' has passed the writes on ("+refusal+"); give its user there the channel or the key "+topology.WaitMark)
			return
		}
	}
	f.Merge(w.merge)
}

// FailForNewServer answers a WAIT for writes that may have gone to a shard's earlier server.
func FailForNewServer(call *relay.Call, shard *topology.Shard) {
	shardlink.Fail(call, metrics.ShardLost, "SHARDLOST shard '"+shard.Name+"' has restarted or failed over; the outcome of earlier writes is unknown")
}
