package redis

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// visitSlowLog gives done the pool's entries, the newest first.
func (r *request) visitSlowLog(done func([]relay.Slow)) {
	var entries []relay.Slow
	w := r.w
	r.call.Exclusive()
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

func (r *request) slowlogLen() {
	call := r.call
	r.visitSlowLog(func(entries []relay.Slow) { call.Finish(resp.AppendInt(nil, int64(len(entries)))) })
}

func (r *request) slowlogReset() {
	call := r.call
	call.Exclusive()
	r.w.Visit(func(w *relay.Worker) { w.Slow.Reset() }, func() { call.Finish(replyOK) })
}

func (r *request) slowlogGet() {
	count, ok, call := int64(10), true, r.call
	if len(r.args) > 2 {
		count, ok = resp.ParseInt(r.args[2])
	}
	switch {
	case len(r.args) > 3:
		r.reject("ERR unknown subcommand or wrong number of arguments for " + resp.Quote(r.args[1], maxQuoted) + ". Try SLOWLOG HELP.")
		return
	case !ok || count < -1:
		r.reject("ERR count should be greater than or equal to -1")
		return
	}
	r.visitSlowLog(func(entries []relay.Slow) {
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
