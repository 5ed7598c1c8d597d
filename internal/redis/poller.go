package redis

import (
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/ringproxy/ringproxy/internal/loop"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

const (
	// A poller looks again this often even if it hears of no change: SWAPDB sends
	// no notice, and a shard may refuse to send any.
	recheck          = time.Second
	recheckUnnoticed = 50 * time.Millisecond
	// forever is a timeout beyond which none is kept.
	forever = 100 * 365 * 24 * time.Hour
)

// A poller waits in the proxy for keys on several shards.
//
// Blocking at each shard would pop from all that get an element at once. So it
// only looks, which has the shards tell it of the next change, and then tries the
// command without blocking on one key at a time.
type poller struct {
	*wait
	keys []watchedKey
	// try runs the command on the keys at these indexes, and ends the call with a
	// null if there was nothing.
	try func(call *relay.Call, candidates []int)

	deadline time.Duration
	timer    *loop.Timer
	looking  bool
	again    bool // a key has changed since this look began
}

func (w *wait) poll(kind keyType, names [][]byte, timeout time.Duration, try func(*relay.Call, []int)) {
	s := w.s
	p := &poller{wait: w, try: try, deadline: math.MaxInt64}
	if timeout > 0 && timeout < forever {
		p.deadline = s.w.Loop.Now() + timeout
	}
	for _, name := range names {
		p.keys = append(p.keys, watchedKey{kind, string(name)})
	}
	p.timer = s.w.Loop.NewTimer(p.wake)
	w.stop = p.wake
	s.w.notifier(s.db).enrol(p)
	p.wake()
}

func (p *poller) wake() {
	switch {
	case p.looking:
		p.again = true
	case p.unblocking != "" || p.blocked && p.s.w.Loop.Now() >= p.deadline:
		p.leave()
		p.endInterrupted()
	default:
		p.look()
	}
}

func (p *poller) look() {
	s := p.s
	p.looking, p.again = true, false
	f := s.newFanout(relay.Subcall(p.looked), func(f *fanout) {
		var candidates []int
		for i, part := range f.parts {
			// Redis reports a key of the wrong type only before it blocks.
			if kind := keyType(part.reply.Text()); kind == p.keys[i].kind || kind != "none" && !p.blocked {
				candidates = append(candidates, i)
			}
		}
		if candidates == nil && !p.blocked {
			candidates = []int{0} // so that a shard checks the arguments
		}
		if candidates == nil || p.unblocking != "" {
			f.call.Finish(s.version.AppendNullArray(nil))
		} else {
			p.try(f.call, candidates)
		}
	})
	for _, key := range p.keys {
		shard := s.locate([]byte(key.name))
		link, failure := s.w.notifier(s.db).link(shard)
		f.sendOn(shard, link, failure, resp.Command("TYPE", key.name))
	}
	f.done()
}

func (p *poller) looked(o relay.Outcome) {
	if !resp.Value(o.Reply).IsNull() {
		o.Reply = p.s.w.Loop.Buffers.Copy(o.Reply)
		p.leave()
		p.end(o)
		p.s.w.Loop.Buffers.Put(o.Reply)
		return
	}
	p.markBlocked()
	p.looking = false
	pause := recheck
	if p.again {
		pause = 0
	} else if p.s.w.notifier(p.s.db).deaf {
		pause = recheckUnnoticed
	}
	p.timer.Set(min(pause, p.deadline-p.s.w.Loop.Now()))
}

func (p *poller) leave() {
	p.timer.Stop()
	p.s.w.notifier(p.s.db).dismiss(p)
}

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
		r.sendAtOnce(r.locate(pop.names[0]), pop.on(0), r.w, r.call, partPlain) // for Redis's own error
		return
	}
	ms := math.Ceil(min(max(seconds, 0), forever.Seconds()) * 1000)
	w := r.startWait(keys)
	pop.stopped = func() bool { return w.unblocking != "" }
	w.poll(r.cmd.pops, pop.names, time.Duration(ms)*time.Millisecond, pop.inOrder)
}

// popAcross emulates LMPOP and ZMPOP.
func (r *request) popAcross(keys []int) {
	r.call.Exclusive()
	all := make([]int, len(keys))
	for i := range all {
		all[i] = i
	}
	r.newPop(keys).inOrder(r.call, all)
}

// A pop is a command that takes from the first of its keys that is not empty.
type pop struct {
	s             *session
	before, after [][]byte // the arguments round the keys
	names         [][]byte
	counted       bool // the keys follow their number
	stopped       func() bool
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

func (p *pop) inOrder(call *relay.Call, candidates []int) {
	i, rest := candidates[0], candidates[1:]
	p.s.sendAtOnce(p.s.locate(p.names[i]), p.on(i), p.s.w, relay.Subcall(func(o relay.Outcome) {
		if resp.Value(o.Reply).IsNull() && len(rest) > 0 && (p.stopped == nil || !p.stopped()) {
			p.inOrder(call, rest)
		} else {
			call.End(o)
		}
	}), partPlain)
}
