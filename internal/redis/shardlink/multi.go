package shardlink

import (
	"bytes"
	"errors"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// AbortedBecause starts the error for a transaction that has not run.
const AbortedBecause = "EXECABORT Transaction discarded because of: "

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

// A Multi is MULTI, some commands and EXEC, queued on one link in one go. No other
// client's request can come between them, so the link can be a shared one. Its
// receiver gets only EXEC's outcome, or the Redirect that has kept it from running.
type Multi struct {
	link  *relay.Link
	shard string
	to    relay.Receiver
	call  *relay.Call
	part  int

	refusal   string // the first error to a command as it was queued
	redirect  []byte // that error, if it is a Cluster's
	unguarded bool   // MULTI itself was refused
	isAlone   bool   // see SendAlone
	own       []byte // the lone command's reply, if it ran unguarded
}

// SendAlone sends one command in a transaction, which is how a blocking command is kept from
// waiting. If the shard refuses MULTI and so runs the command as it is, the outcome looks the same.
func SendAlone(link *relay.Link, wire []byte, to relay.Receiver, call *relay.Call) {
	m := OpenMulti(link, to, call, 0)
	m.isAlone = true
	m.Add(wire)
	m.Exec()
}

// OpenMulti sends MULTI. Exec must follow before the caller returns to the loop.
func OpenMulti(link *relay.Link, to relay.Receiver, call *relay.Call, part int) *Multi {
	m := &Multi{link: link, shard: link.Shard().Name, to: to, call: call, part: part}
	link.Send(commandMulti, m, nil, partMulti)
	return m
}

// Add queues a command.
func (m *Multi) Add(wire []byte) { m.link.Send(wire, m, m.call, partQueued) }

// Exec ends it.
func (m *Multi) Exec() { m.link.Send(commandExec, m, m.call, partExec) }

// noteQueued takes a reply that comes before EXEC's.
func (m *Multi) noteQueued(part int, reply resp.Value, failure *relay.Failure) {
	if m.unguarded && m.isAlone && failure == nil {
		m.own = append(resp.AppendArray(nil, 1), reply...)
	}
	if failure == nil && reply.IsError() && m.refusal == "" {
		if IsRedirect(reply) {
			m.redirect = bytes.Clone(reply)
		}
		m.refusal, m.unguarded = reply.String(), part == partMulti
	}
}

// Receive implements relay.Receiver.
func (m *Multi) Receive(_ *relay.Call, part int, reply []byte, failure *relay.Failure) {
	if part != partExec {
		m.noteQueued(part, reply, failure)
		return
	}
	v := resp.Value(reply)
	refused := failure == nil && v.IsError()
	if m.redirect == nil && refused && IsRedirect(v) { // which has ended the transaction
		m.redirect = reply
	}
	if m.redirect != nil && !m.unguarded && (v.HasCode("EXECABORT") || IsRedirect(v)) {
		m.to.Receive(m.call, m.part, m.redirect, nil)
		return
	}
	if m.unguarded || refused && !v.HasCode("EXECABORT") {
		m.link.Shard().Surprised.Store(true)
	}
	switch {
	case m.own != nil:
		reply, failure = m.own, nil
	case m.unguarded:
		failure = &relay.Failure{Reason: metrics.ShardLost, Cause: m.refusal, Reply: resp.AppendError(nil,
			"SHARDLOST shard '"+m.shard+"' refused MULTI ("+m.refusal+"); the commands may have run one by one")}
		reply = failure.Reply
	case !refused:
	case !v.HasCode("EXECABORT"):
		// The shard would answer other clients' requests with QUEUED.
		defer m.link.Close(errStuckInMulti)
	case m.refusal != "":
		// The client was told QUEUED, so it has not seen the "previous errors".
		reply = resp.AppendError(nil, AbortedBecause+m.refusal)
	}
	m.to.Receive(m.call, m.part, reply, failure)
}
