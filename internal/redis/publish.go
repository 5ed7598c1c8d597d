package redis

import (
	"maps"
	"slices"

	"github.com/ringproxy/ringproxy/internal/resp"
)

// publish uses one shard for a channel, which keeps its messages in order. Every
// subscriber is at that shard, so its count is the whole count.
func (r *request) publish() {
	r.batch.float()
	r.sendTo(r.locate(r.args[1]))
}

func (r *request) channels() {
	r.askLiving(func(f *fanout) {
		names := map[string]bool{}
		for _, p := range f.parts {
			for name := range p.reply.All() {
				names[name.String()] = true
			}
		}
		f.w.finish(f.call, resp.AppendCommand(f.w.out, slices.Sorted(maps.Keys(names))...))
	})
}

func (r *request) subscribers() {
	r.askLiving(func(f *fanout) {
		highest := func(a, b int64) int64 { return max(a, b) }
		if f.parts[0].reply.Kind() == ':' {
			f.mergeInts(highest)
		} else {
			f.mergeColumns(highest)
		}
	})
}
