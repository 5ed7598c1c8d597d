package redis

import (
	"fmt"
	"slices"
	"strconv"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

const (
	// maxBorrowed is the most serialised data that one command may bring from
	// other shards. Each of them is busy while it dumps or restores its part.
	maxBorrowed = 32 << 20
	// maxEmulatedArgs is well within what Lua can pass to a command.
	maxEmulatedArgs = 4096
	// tempPrefix starts the names of borrowed copies. No other client can see one:
	// each is made and deleted within one script.
	tempPrefix = "ringproxy:borrowed:"
)

// dumpScript gives each key's serialised value, empty if it is missing, and its TTL.
// It gives nothing if they are larger than ARGV[1].
var dumpScript = newScript([]byte(`local out, left = {}, tonumber(ARGV[1])
for i, key in ipairs(KEYS) do
  local dump = redis.call('DUMP', key) or ''
  left = left - #dump
  if left < 0 then return {} end
  out[2*i-1], out[2*i] = dump, redis.call('PTTL', key)
end
return out`))

// applyScript restores the first ARGV[1] keys from the TTL and value pairs after
// ARGV[2], runs the command that follows in RESP ARGV[2], and deletes those keys.
// A transaction could not hold the command back after a failed RESTORE.
var applyScript = newScript([]byte(`local n, reply = tonumber(ARGV[1]), nil
for i = 1, n do
  if ARGV[2*i+2] ~= '' then
    local restored = redis.pcall('RESTORE', KEYS[i], ARGV[2*i+1], ARGV[2*i+2])
    if restored.err then reply = restored break end
  end
end
if not reply then
  redis.setresp(tonumber(ARGV[2]))
  reply = redis.pcall(unpack(ARGV, 2*n+3))
end
redis.call('UNLINK', unpack(KEYS, 1, n))
return reply`))

// A destination says which of a command's keys it writes.
type destination uint8

const (
	noDestination destination = iota
	firstKey
	lastKey
)

func emulated(writes destination) rule {
	return rule{route: emulable, run: (*request).forward, across: func(r *request, keys []int) {
		if e := r.newEmulation(keys, writes); e != nil {
			e.run(r.call, nil)
		}
	}}
}

// An emulation runs a command whose keys are on several shards: it borrows copies
// of those on other shards, and runs the real command where its destination is. The
// sources are only read, so no failure can lose them.
type emulation struct {
	s       *session
	args    [][]byte // with the copies' names in place of the borrowed keys
	home    int
	local   [][]byte
	lenders []lender
}

// A lender is a shard with keys to be borrowed.
type lender struct {
	shard         int
	keys, renamed [][]byte
}

// newEmulation answers the request and returns nil if it cannot be emulated.
func (r *request) newEmulation(keys []int, writes destination) *emulation {
	if len(r.args) > maxEmulatedArgs {
		crossShard(r.call, fmt.Sprintf("a command over several shards can have at most %d arguments", maxEmulatedArgs))
		return nil
	}
	r.call.Exclusive()
	e := &emulation{s: r.session, args: r.keep().Args, home: r.locateKey(keys, 0)}
	if writes == lastKey {
		e.home = r.locateKey(keys, len(keys)-1)
	}
	for i, at := range keys {
		if shard := r.locateKey(keys, i); shard == e.home {
			e.local = append(e.local, e.args[at])
		} else {
			e.args[at] = e.borrow(shard, e.args[at], i)
		}
	}
	return e
}

func (e *emulation) borrow(shard int, key []byte, serial int) (renamed []byte) {
	i := slices.IndexFunc(e.lenders, func(l lender) bool { return l.shard == shard })
	if i < 0 {
		i, e.lenders = len(e.lenders), append(e.lenders, lender{shard: shard})
	}
	l := &e.lenders[i]
	renamed = e.s.tempName(serial)
	l.keys, l.renamed = append(l.keys, key), append(l.renamed, renamed)
	return renamed
}

func (s *session) tempName(serial int) []byte {
	return fmt.Appendf(nil, "%s%s:%d", tempPrefix, s.w.service.secret, serial)
}

func decimal(n int) []byte { return strconv.AppendInt(nil, int64(n), 10) }

// run reads the sources over the given link, or the client's own if that is nil.
func (e *emulation) run(call *relay.Call, link *relay.Link) {
	f := e.s.newFanout(call, e.apply)
	for _, l := range e.lenders {
		wire := dumpScript.call(l.keys, decimal(maxBorrowed))
		if link != nil {
			f.sendOn(l.shard, link, nil, wire)
		} else {
			f.send(l.shard, wire)
		}
	}
	f.done()
}

func (e *emulation) apply(f *fanout) {
	var copies, values [][]byte
	size := 0
	for i, p := range f.parts {
		if n, _ := p.reply.Items(); n != 2*len(e.lenders[i].keys) || size+len(p.reply) > maxBorrowed {
			crossShard(f.call, fmt.Sprintf("the keys on other shards are larger than the %d MiB that can be copied", maxBorrowed>>20))
			return
		}
		size, copies = size+len(p.reply), append(copies, e.lenders[i].renamed...)
		for dump, ttl := range p.reply.Pairs() {
			ms, _ := ttl.Int()
			if ms == 0 {
				ms = 1 // to RESTORE, 0 means for ever
			}
			values = append(values, strconv.AppendInt(nil, max(ms, 0), 10), dump.Text())
		}
	}
	args := slices.Concat([][]byte{decimal(len(copies)), decimal(int(e.s.version))}, values, e.args)
	e.s.sendScript(e.home, applyScript.call(append(copies, e.local...), args...), nil, e.s.w, f.call, partPlain)
}

func whenEmulating(s *session, args [][]byte) bool {
	return s.emulates() && len(args) == 3 && s.locate(args[1]) != s.locate(args[2])
}

// renameAcross copies the source and then removes it, unless it has changed since
// it was read. It watches the source on a link of its own for that.
func (r *request) renameAcross(keys []int) {
	s, call, e := r.session, r.call, r.newEmulation(keys, lastKey)
	source := e.lenders[0]
	link, failure := s.w.Lease(s.client.Layout.Shards[source.shard], modeOf(s.db, s.version), errand{})
	if failure != nil {
		passError(call, failure.Reply, failure)
		return
	}
	link.Verify(mustSucceed("WATCH", string(source.keys[0])))
	e.run(s.client.Subcall(func(copied relay.Outcome) {
		defer link.Release()
		if copied.Failed || resp.Value(copied.Reply).String() == "0" {
			link.Verify(stepUnwatch)
			call.End(copied)
			return
		}
		success := slices.Clone(copied.Reply)
		b := s.openBlock(link, receiverFunc(func(reply resp.Value, _ *relay.Failure) {
			switch {
			case reply.IsNull():
				fail(call, metrics.ShardLost, "SHARDLOST the key was copied to its new name, but it changed meanwhile and was kept under the old one too")
			case reply.IsError():
				fail(call, metrics.ShardLost, "SHARDLOST the key was copied to its new name, but may still exist under the old one ("+reply.String()+")")
			default:
				call.Finish(success)
			}
		}), call, 0)
		// Deleting the source outright would send a "del" event, which RENAME does not.
		b.add(resp.AppendCommand(nil, []byte("RENAME"), source.keys[0], source.renamed[0]))
		b.add(resp.AppendCommand(nil, []byte("UNLINK"), source.renamed[0]))
		b.exec()
	}), link)
}
