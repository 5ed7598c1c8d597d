package emulate

import (
	"fmt"
	"slices"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/scripts"
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// These scripts have each key followed by its lock in KEYS, and the token and then the values in ARGV.
const (
	unlockEach = "for i = 2, #KEYS, 2 do if redis.call('GET', KEYS[i]) == ARGV[1] then redis.call('DEL', KEYS[i]) end end\n"
	ifAllNew   = "for i = 1, #KEYS, 2 do if redis.call('EXISTS', KEYS[i]) == 1 then return 0 end end\n"
)

var (
	reserveScript = scripts.New(fmt.Appendf(nil, ifAllNew+`for i = 2, #KEYS, 2 do if redis.call('EXISTS', KEYS[i]) == 1 then return {ok = '%s'} end end
for i = 2, #KEYS, 2 do redis.call('SET', KEYS[i], ARGV[1], 'PX', %d) end
return 1`, isLocked, lockLife.Milliseconds()))
	releaseScript = scripts.New([]byte(unlockEach))
	setScript     = scripts.New([]byte(unlockEach + ifAllNew + "for i = 1, #KEYS / 2 do redis.call('SET', KEYS[2*i-1], ARGV[i+1]) end\nreturn 1"))
)

// A batch is the keys of one place, with their locks and values.
type batch struct {
	place        topology.Place
	keys, values [][]byte
}

// A setNew locks all its keys before it sets any, so of two that race for a key one sets nothing. It never
// takes a key back: another client may have written the same value since.
type setNew struct {
	locker
	batches []*batch
}

// SetIfAllNew is MSETNX.
func SetIfAllNew(s *sender.Sender, call *relay.Call, request command.Request) {
	call.Exclusive()
	n, byPlace := &setNew{locker: locker{s: s}}, map[topology.Place]*batch{}
	for pair := range slices.Chunk(request.Args[1:], 2) {
		place := s.Locate(pair[0])
		if byPlace[place] == nil {
			byPlace[place] = &batch{place: place}
			n.batches = append(n.batches, byPlace[place])
		}
		b := byPlace[place]
		b.keys, b.values = append(b.keys, pair[0], lockName(place, pair[0], nil)), append(b.values, pair[1])
	}
	n.begin = func() { n.onEach(reserveScript, n.reserved) }
	n.start(call)
}

func (n *setNew) onEach(sc *scripts.Script, then func(*sender.Fanout)) {
	f := n.s.FanOut(n.call, then)
	f.Lenient, f.Writes = true, sc == setScript
	for _, b := range n.batches {
		args := [][]byte{n.token}
		if f.Writes {
			args = append(args, b.values...)
		}
		n.s.SendScript(sender.At(b.place), sc.Eval(b.keys, args...), nil, f, f.Call, f.AddPart(b.place.Shard))
	}
	f.Done()
}

func count(f *sender.Fanout, reply string) (n int) {
	for _, p := range f.Parts {
		if p.Reply.String() == reply {
			n++
		}
	}
	return n
}

func (n *setNew) reserved(f *sender.Fanout) {
	next := n.tryAgain
	switch failed := slices.IndexFunc(f.Parts, sender.Part.HasFailed); {
	case count(f, "1") == len(f.Parts):
		n.onEach(setScript, n.set)
		return
	case failed >= 0:
		reply, failure := slices.Clone(f.Parts[failed].Reply), f.Parts[failed].Failure
		next = func() { shardlink.PassError(n.call, reply, failure) }
	case count(f, "0") > 0:
		next = func() { n.answer(0) }
	}
	n.onEach(releaseScript, func(*sender.Fanout) { next() })
}

func (n *setNew) set(f *sender.Fanout) {
	switch {
	case f.PassFailure():
	case count(f, "1") == len(f.Parts):
		n.answer(1)
	case count(f, "1") == 0:
		n.answer(0)
	default:
		shardlink.Fail(n.call, metrics.ShardLost, "SHARDLOST only some of the keys were set, since another client wrote one of the others meanwhile")
	}
}
