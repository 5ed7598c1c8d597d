package serverinfo

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// visitSlowLog gives done the pool's entries, the newest first.
func visitSlowLog(w *relay.Worker, call *relay.Call, done func([]relay.Slow)) {
	var entries []relay.Slow
	call.Exclusive()
	w.Visit(func(other *relay.Worker) {
		for _, e := range other.Slow.Entries {
			e.Request = slices.Clone(e.Request)
			entries = append(entries, e)
		}
	}, func() {
		slices.SortFunc(entries, func(a, b relay.Slow) int { return cmp.Compare(b.ID, a.ID) })
		done(entries[:min(len(entries), w.Slow.Length)])
	})
}

// SlowlogLen is SLOWLOG LEN.
func SlowlogLen(w *relay.Worker, call *relay.Call) {
	visitSlowLog(w, call, func(entries []relay.Slow) { call.Finish(resp.AppendInt(nil, int64(len(entries)))) })
}

// SlowlogReset is SLOWLOG RESET.
func SlowlogReset(w *relay.Worker, call *relay.Call) {
	call.Exclusive()
	w.Visit(func(w *relay.Worker) { w.Slow.Reset() }, func() { call.Finish(shardlink.OK) })
}

// SlowlogGet gives so many entries, or all if count is -1.
func SlowlogGet(w *relay.Worker, call *relay.Call, count int64) {
	visitSlowLog(w, call, func(entries []relay.Slow) {
		if count >= 0 {
			entries = entries[:min(int64(len(entries)), count)]
		}
		out := resp.AppendArray(nil, len(entries))
		for _, e := range entries {
			out = appendSlow(out, e)
		}
		call.Finish(out)
	})
}

// appendSlow names the shard after the arguments, as clients cannot read an entry with
// more fields than Redis gives it.
func appendSlow(out []byte, e relay.Slow) []byte {
	head := resp.ReadHead(e.Request)
	args := head.Args
	if last := len(args) - 1; head.MoreBytes > 0 {
		args[last] = fmt.Appendf(slices.Clip(args[last]), "... (%d more bytes)", head.MoreBytes)
	}
	if head.MoreArgs > 0 {
		args = append(args, fmt.Appendf(nil, "... (%d more arguments)", head.MoreArgs))
	}
	if e.Shard != "" {
		args = append(args, []byte("(shard "+e.Shard+")"))
	}
	out = resp.AppendInt(resp.AppendInt(resp.AppendArray(out, 6), e.ID), e.At.Unix())
	out = resp.AppendCommand(resp.AppendInt(out, int64(e.Took/time.Microsecond)), args...)
	return resp.AppendBulk(resp.AppendBulk(out, e.Addr), e.Name)
}
