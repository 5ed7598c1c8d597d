package redis

import (
	"bytes"
	"slices"

	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// keyedDebug lists the forms of DEBUG whose one further argument is a key.
var keyedDebug = []string{"object", "digest-value", "sdslen", "listpack", "quicklist", "htstats-key"}

// passOn runs a command that only the pool's allow list lets through.
func (r *request) passOn() {
	is := func(word string) bool { return resp.Is(r.args[1], word) }
	shards := r.sender.AllShards()
	if r.cmd.IsReported {
		shards = r.sender.DatabaseShards()
	}
	switch {
	case r.cmd.Name == "debug" && len(r.args) == 3 && slices.ContainsFunc(keyedDebug, is):
		r.sendTo(sender.At(r.sender.Locate(r.args[2])))
	case r.cmd.Name == "swapdb" && r.client.Layout.HasDatabasePins():
		r.refuseBecause("pins put the databases on different shards")
	case r.sender.CanReach(shards, r.call):
		r.sendToEach(shards, r.sender.FanOut(r.call, answerSameOrEach))
	}
}

// answerSameOrEach gives the reply that all shards agree on, or else each one's by name.
func answerSameOrEach(f *sender.Fanout) {
	if !slices.ContainsFunc(f.Parts, func(p sender.Part) bool { return !bytes.Equal(p.Reply, f.Parts[0].Reply) }) {
		f.Call.Finish(f.Parts[0].Reply)
		return
	}
	out := f.Sender.Version().AppendMap(f.Sender.Buffer(), len(f.Parts))
	for i, p := range f.Parts {
		out = append(resp.AppendBulk(out, f.ShardName(i)), p.Reply...)
	}
	f.Finish(out)
}
