package redis

import (
	"slices"

	"github.com/ringproxy/ringproxy/internal/keyspec"
	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/resp"
)

var (
	commandDBSize    = resp.Command("DBSIZE")
	commandRandomKey = resp.Command("RANDOMKEY")
)

func (r *request) writes() bool { return r.cmd.Flags&keyspec.Write != 0 || r.cmd.IsAllowed }

// ask sends the request as it is to each of the shards.
func (r *request) ask(shards sender.Shards, merge command.Merge) {
	if r.canReach(shards) {
		r.sendToEach(shards, r.sender.FanOutToMerge(r.call, merge, nil))
	}
}

// sendToEach takes care with FUNCTION LOAD, which runs Lua, and with an allowed command, which might.
func (r *request) sendToEach(shards sender.Shards, f *sender.Fanout) {
	f.Writes = r.writes()
	for shard := shards.First; shard < shards.End; shard++ {
		if r.cmd.IsAllowed || r.cmd.Route == command.Scripting {
			r.sender.SendScript(sender.AtShard(shard), r.wire, nil, f, f.Call, f.AddPart(shard))
		} else {
			r.send(sender.AtShard(shard), r.wire, f, f.AddPart(shard))
		}
	}
	f.Done()
}

// askLiving is ask for a reply that the shards that answer can give by themselves.
func (r *request) askLiving(merge command.Merge) {
	f := r.sender.FanOut(r.call, func(f *sender.Fanout) {
		if slices.ContainsFunc(f.Parts, func(p sender.Part) bool { return p.Failure == nil }) {
			f.Parts = slices.DeleteFunc(f.Parts, func(p sender.Part) bool { return p.Failure != nil })
		}
		if !f.PassFailure() {
			f.Merge(merge)
		}
	})
	f.Lenient = true
	f.SendToEach(r.sender.AllShards(), r.wire)
	f.Done()
}

// askAside asks every shard over a link of its own, because the script in question
// may be what a shared link is waiting for.
func (r *request) askAside(pick func(resp.Value) bool) {
	r.call.Exclusive()
	f := r.sender.FanOut(r.call, func(f *sender.Fanout) {
		i := slices.IndexFunc(f.Parts, func(p sender.Part) bool { return p.Failure == nil && pick(p.Reply) })
		if i < 0 {
			i = max(0, slices.IndexFunc(f.Parts, func(p sender.Part) bool { return p.Failure != nil }))
		}
		if p := f.Parts[i]; !shardlink.PassError(f.Call, p.Reply, p.Failure) {
			f.Call.Finish(p.Reply)
		}
	})
	f.Lenient = true
	for shard := range r.client.Layout.Shards {
		link, failure := r.w.Lease(r.client.Layout.Shards[shard], shardlink.Mode(0, r.sender.Version()), shardlink.IgnorePushes{})
		if f.SendOn(shard, link, failure, r.wire); failure == nil {
			link.Release()
		}
	}
	f.Done()
}

// randomKey does without the sizes, which only weight its choice.
func (r *request) randomKey() {
	shards := r.sender.DatabaseShards()
	if !r.canReach(shards) {
		return
	}
	f := r.sender.FanOut(r.call, func(f *sender.Fanout) {
		for _, p := range f.Parts[:len(f.Parts)/2] {
			if shardlink.PassError(f.Call, p.Reply, p.Failure) {
				return
			}
		}
		f.Merge(command.RandomKey)
	})
	f.Lenient = true
	for _, wire := range [][]byte{commandRandomKey, commandDBSize} {
		for shard := shards.First; shard < shards.End; shard++ {
			r.send(sender.AtShard(shard), wire, f, f.AddPart(shard))
		}
	}
	f.Done()
}
