// Package emulate runs a command whose keys are on several shards, for cross_shard: emulate. It
// knows nothing of sessions. What it makes belongs to the client's loop, until the call ends.
package emulate

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"slices"
	"strconv"

	"github.com/ringproxy/ringproxy/internal/advice"
	"github.com/ringproxy/ringproxy/internal/keyspec"
	"github.com/ringproxy/ringproxy/internal/redis/bytype"
	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/scripts"
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/topology"
)

const (
	// maxBorrowed is the most serialised data that one command may bring from
	// other shards. Each of them is busy while it dumps or restores its part.
	maxBorrowed = 32 << 20
	// MaxArgs is the most that a command which borrows can have. It is well within what Lua can pass on.
	MaxArgs = 4096
)

// A form is how copies are read and written.
type form struct {
	read, apply, applyWhenFull *scripts.Script
}

// Copies go as dumps, and by type if the shard that borrows them cannot read those.
var (
	asDumps = newForm("", "redis.call('DUMP', key)", "", "redis.call('RESTORE', key, ttl, data)")
	byType  = newForm(bytype.Reader, "readWhole(key, left)", bytype.Writer, "writePieces(key, data) if ttl ~= '0' then redis.call('PEXPIRE', key, ttl) end")
)

// readSource gives each key's serialised value, empty if it is missing, and its TTL.
// It gives nothing if they are larger than ARGV[1].
const readSource = `local out, left = {}, tonumber(ARGV[1])
for i, key in ipairs(KEYS) do
  local data = %s or ''
  left = left - #data
  if left < 0 then return {} end
  out[2*i-1], out[2*i] = data, redis.call('PTTL', key)
end
return out`

// applySource makes the first ARGV[1] keys from the TTL and value pairs after
// ARGV[2], runs the command that follows in RESP ARGV[2], and deletes those keys.
// A transaction could not hold the command back after a failed RESTORE.
const applySource = `local n = tonumber(ARGV[1])
local ok, reply = pcall(function()
  for i = 1, n do
    local key, ttl, data = KEYS[i], ARGV[2*i+1], ARGV[2*i+2]
    if data ~= '' then %s end
  end
end)
if ok then
  redis.setresp(tonumber(ARGV[2]))
  reply = redis.pcall(unpack(ARGV, 2*n+3))
elseif type(reply) == 'string' then
  reply = {err = reply}
end
redis.call('UNLINK', unpack(KEYS, 1, n))
return reply`

func newForm(reader, read, writer, write string) *form {
	apply := writer + fmt.Sprintf(applySource, write)
	return &form{scripts.New([]byte(reader + bytype.Plainly(fmt.Sprintf(readSource, read)))), scripts.New([]byte(apply)), scripts.NewForFullServers(apply)}
}

// secret makes the names of borrowed copies unguessable. No other client can see a copy: each is
// made and deleted within one script.
var secret = rand.Text()

// A Key is where one of a request's keys is: among its arguments, and in the pool.
type Key struct {
	At    int
	Place topology.Place
}

// A Request is a command that borrows keys. Its arguments are taken over.
type Request struct {
	command.Request
	Keys []Key
	// Span is for the error, if the keys are too large.
	Span *advice.Span
}

// RunAt runs a request at the place of one of its keys, on copies of those that are elsewhere.
func RunAt(place topology.Place, s *sender.Sender, call *relay.Call, request Request) {
	call.Exclusive()
	newEmulation(place, s, request).run(call)
}

// An emulation runs a command whose keys are on several shards: it borrows copies
// of those on other shards, and runs the real command where its destination is. The
// sources are only read, so no failure can lose them.
type emulation struct {
	s       *sender.Sender
	args    [][]byte       // with the copies' names in place of the borrowed keys
	place   topology.Place // where it runs
	local   [][]byte
	span    *advice.Span
	lenders []lender
	form    *form
	link    *relay.Link // to read the sources over, if not the client's own
	// runsWhenFull says that one Redis would take the command even with no memory left.
	runsWhenFull bool
	lastDump     []byte // kept only for a rename
	keepsDump    bool
}

// A lender is a place with keys to be borrowed.
type lender struct {
	place         topology.Place
	keys, renamed [][]byte
}

func newEmulation(place topology.Place, s *sender.Sender, request Request) *emulation {
	args := request.Args
	e := &emulation{s: s, args: args, span: request.Span, place: place, form: asDumps}
	e.runsWhenFull = request.Command.Flags&keyspec.ReadOnly != 0 || request.Command.Across == command.Rename
	for i, key := range request.Keys {
		if key.Place == place {
			e.local = append(e.local, args[key.At])
		} else {
			args[key.At] = e.borrow(key.Place, args[key.At], i)
		}
	}
	return e
}

func (e *emulation) borrow(from topology.Place, key []byte, serial int) (renamed []byte) {
	i := slices.IndexFunc(e.lenders, func(l lender) bool { return l.place == from })
	if i < 0 {
		i, e.lenders = len(e.lenders), append(e.lenders, lender{place: from})
	}
	l := &e.lenders[i]
	renamed = borrowedName(e.place, serial)
	l.keys, l.renamed = append(l.keys, key), append(l.renamed, renamed)
	return renamed
}

func borrowedName(at topology.Place, serial int) []byte {
	return fmt.Appendf(nil, "%s%s%s:%d", topology.BorrowedPrefix, at.Tag(), secret, serial)
}

func decimal(n int) []byte { return strconv.AppendInt(nil, int64(n), 10) }

func (e *emulation) run(call *relay.Call) {
	f := e.s.FanOut(call, e.apply)
	for _, l := range e.lenders {
		wire := e.form.read.Eval(l.keys, decimal(maxBorrowed))
		if e.link != nil {
			f.SendOn(l.place.Shard, e.link, nil, wire)
		} else {
			f.Send(sender.Dest{Place: l.place, OnlyReads: true}, wire)
		}
	}
	f.Done()
}

func (e *emulation) apply(f *sender.Fanout) {
	var copies, values [][]byte
	size := 0
	for i, p := range f.Parts {
		if n, _ := p.Reply.Items(); n != 2*len(e.lenders[i].keys) || size+len(p.Reply) > maxBorrowed {
			shardlink.FailCrossShard(f.Call, fmt.Sprintf("the keys on other shards are larger than the %d MiB that can be copied", maxBorrowed>>20), e.span)
			return
		}
		size, copies = size+len(p.Reply), append(copies, e.lenders[i].renamed...)
		for dump, ttl := range p.Reply.Pairs() {
			ms, _ := ttl.Int()
			if ms == 0 {
				ms = 1 // to RESTORE, 0 means for ever
			}
			if e.keepsDump && e.form == asDumps {
				e.lastDump = bytes.Clone(dump.Text())
			}
			values = append(values, strconv.AppendInt(nil, max(ms, 0), 10), dump.Text())
		}
	}
	args := slices.Concat([][]byte{decimal(len(copies)), decimal(int(e.s.Version()))}, values, e.args)
	script := e.form.apply
	if e.runsWhenFull && takesScriptFlags(e.s, e.place.Shard) {
		script = e.form.applyWhenFull
	}
	e.s.SendScript(sender.At(e.place), script.Eval(append(copies, e.local...), args...), nil, e, f.Call, 0)
}

// Receive implements relay.Receiver. The command has not run if a dump could not be read.
func (e *emulation) Receive(call *relay.Call, _ int, reply []byte, failure *relay.Failure) {
	if e.form == asDumps && bytype.IsUnreadable(reply) {
		e.form = byType
		e.run(call)
	} else {
		shardlink.PassReply{}.Receive(call, 0, reply, failure)
	}
}

func takesScriptFlags(s *sender.Sender, shard int) bool {
	return !s.Abilities(shard).Version.IsBefore(7, 0)
}
