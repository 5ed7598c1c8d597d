package redis

import (
	"math"
	"slices"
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
	// try runs the command for key i, the first that is there, and ends the call
	// with a null if there was nothing.
	try func(call *relay.Call, i int)

	deadline time.Duration
	timer    *loop.Timer
	looking  bool
	again    bool // a key has changed since this look began
}

func (w *wait) poll(kind keyType, names [][]byte, timeout time.Duration, try func(*relay.Call, int)) {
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
		p.look(0)
	}
}

// look asks for the keys' types. The shards answer at different moments, so a key
// is tried only if it is the first, or was the first there at the look before:
//
//	proxy:     high? none                                low? list
//	producer:              RPUSH high 1    RPUSH low 2
func (p *poller) look(expected int) {
	s := p.s
	p.looking, p.again = true, false
	f := s.newFanout(s.client.Subcall(p.looked), func(f *fanout) {
		first := -1
		for i, part := range slices.Backward(f.parts) {
			// Redis reports a key of the wrong type only before it blocks.
			if kind := keyType(part.reply.Text()); kind == p.keys[i].kind || kind != "none" && !p.blocked {
				first = i
			}
		}
		switch {
		case p.unblocking != "" || first < 0 && p.blocked:
			f.call.Finish(s.version.AppendNullArray(nil))
		case first <= 0 || first == expected || p.pops == "":
			p.try(f.call, max(first, 0)) // with no key there, so that a shard checks the arguments
		default:
			p.look(first)
		}
	})
	for _, key := range p.keys {
		shard := s.locate([]byte(key.name))
		link, failure := s.w.notifier(s.db).link(s.client.Layout.Shards[shard])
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
