package redis

import (
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

func blockingPop(pops keyType) rule {
	return rule{
		route: blocking, run: (*request).block, across: (*request).blockAcross, settles: always, pops: pops,
		note: "Its keys may be on several shards; the first with an element is popped.",
	}
}

func (r *request) blockAcross(keys []int) {
	pop := r.newPop(keys)
	timeout := r.args[len(r.args)-1]
	if pop.counted {
		timeout = r.args[1]
	}
	seconds, err := strconv.ParseFloat(string(timeout), 64)
	if err != nil || math.IsNaN(seconds) {
		r.call.Exclusive()
		r.sendAtOnce(r.locate(pop.names[0]), pop.on(0), r.call) // for Redis's own error
		return
	}
	s, ms := r.session, math.Ceil(min(max(seconds, 0), forever.Seconds())*1000)
	r.startWait(keys).poll(r.cmd.pops, pop.names, time.Duration(ms)*time.Millisecond, func(call *relay.Call, i int) {
		s.sendAtOnce(s.locate(pop.names[i]), pop.on(i), call)
	})
}

// popAcross emulates LMPOP and ZMPOP.
func (r *request) popAcross(keys []int) {
	r.call.Exclusive()
	r.newPop(keys).inOrder(r.call, 0)
}

// A pop is a command that takes from the first of its keys that is not empty.
type pop struct {
	s             *session
	before, after [][]byte // the arguments round the keys
	names         [][]byte
	counted       bool // the keys follow their number
}

func (r *request) newPop(keys []int) *pop {
	args, first, end := r.keep().Args, keys[0], keys[len(keys)-1]+1
	p := &pop{s: r.session, before: args[:first], names: args[first:end], after: args[end:], counted: r.cmd.Keys[0].Counted}
	if p.counted {
		p.before[first-1] = []byte("2")
	}
	return p
}

// on gives the command for one of its keys. Naming the key twice keeps a command
// that lacks its other arguments long enough to get the error it would have had.
func (p *pop) on(i int) []byte {
	return resp.AppendCommand(nil, slices.Concat(p.before, [][]byte{p.names[i], p.names[i]}, p.after)...)
}

func (p *pop) inOrder(call *relay.Call, i int) {
	p.s.send(p.s.locate(p.names[i]), p.on(i), p.s.w, p.s.client.Subcall(func(o relay.Outcome) {
		if resp.Value(o.Reply).IsNull() && i+1 < len(p.names) {
			p.inOrder(call, i+1)
		} else {
			call.End(o)
		}
	}), partPlain)
}
