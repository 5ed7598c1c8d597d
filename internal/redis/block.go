package redis

import (
	"errors"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

var (
	commandMulti = resp.Command("MULTI")
	commandExec  = resp.Command("EXEC")

	errStuckInMulti = errors.New("it refused EXEC")
)

const (
	partMulti = iota
	partQueued
	partExec
)

// A block is MULTI, some commands and EXEC, queued on one link in one go. No other
// client's request can come between them, so the link can be a shared one. Its
// receiver gets only EXEC's outcome.
type block struct {
	link  *relay.Link
	shard string
	to    relay.Receiver
	call  *relay.Call
	part  int

	refusal   string // the first error to a command as it was queued
	unguarded bool   // MULTI itself was refused
}

func (s *session) openBlock(link *relay.Link, to relay.Receiver, call *relay.Call, part int) *block {
	b := &block{link: link, shard: link.Shard().Name, to: to, call: call, part: part}
	link.Send(commandMulti, b, nil, partMulti)
	return b
}

func (b *block) add(wire []byte) { b.link.Send(wire, b, b.call, partQueued) }

func (b *block) exec() { b.link.Send(commandExec, b, b.call, partExec) }

// Receive implements relay.Receiver.
func (b *block) Receive(_ *relay.Call, part int, reply []byte, failure *relay.Failure) {
	v := resp.Value(reply)
	refused := failure == nil && v.IsError()
	if part != partExec {
		if refused && b.refusal == "" {
			b.refusal, b.unguarded = v.String(), part == partMulti
		}
		return
	}
	switch {
	case b.unguarded:
		failure = &relay.Failure{Reason: metrics.ShardLost, Cause: b.refusal, Reply: resp.AppendError(nil,
			"SHARDLOST shard '"+b.shard+"' refused MULTI ("+b.refusal+"); the commands may have run one by one")}
		reply = failure.Reply
	case !refused:
	case !v.HasCode("EXECABORT"):
		// The shard would answer other clients' requests with QUEUED.
		defer b.link.Close(errStuckInMulti)
	case b.refusal != "":
		// The client was told QUEUED, so it has not seen the "previous errors".
		reply = resp.AppendError(nil, errAbortedBecause+b.refusal)
	}
	b.to.Receive(b.call, b.part, reply, failure)
}

// sendAtOnce runs a blocking command without letting it wait, which is how Redis
// runs one in a transaction. The client must have settled: the command takes a
// shared link, since EXEC on the client's own would end its WATCH.
func (s *session) sendAtOnce(shard int, wire []byte, call *relay.Call) {
	link, failure := s.client.SharedLink(shard)
	if failure != nil {
		passError(call, failure.Reply, failure)
		return
	}
	f := s.newFanout(call, func(f *fanout) {
		if reply := f.parts[0].reply.At(0); reply == nil {
			f.unexpected(f.parts[0])
		} else if !passError(call, reply, nil) {
			call.Finish(reply)
		}
	})
	b := s.openBlock(link, f, call, f.addPart(shard))
	b.add(wire)
	b.exec()
	f.done()
}
