// Package relay carries requests from clients to shards and replies back, in
// order. It knows no protocol: a Protocol frames the bytes and decides where
// each request goes.
//
// A Worker is one pool's share of one loop, and that loop owns it with all its
// clients, calls and links. These invariants keep replies from going astray:
//
//   - A client's calls are answered in the order they began, each exactly once.
//   - Every request given to Send gets exactly one Receive, with the shard's
//     reply or a failure, whether or not its client is still there.
//   - A link's replies match its requests by position. On any doubt the link is
//     closed and all its requests fail; none is sent again.
//   - A client has one path to a shard at a time, a shared link or a leased one,
//     and changes it only while it has nothing in flight there.
//   - A read shares another's reply only if that one has not left yet, and follows
//     all that its own client has sent.
package relay

import (
	"bytes"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A Protocol gives meaning to one worker's bytes.
type Protocol interface {
	NewSession(c *Client) Session
	NewFramer(mode Mode) Framer
	// Handshake lists what a new link must be told before it carries traffic.
	// There must be at least one step, which shows that the shard answers.
	Handshake(l *Link, target topology.Target, mode Mode) []Step
	// Switch lists what takes a link from one mode to another.
	Switch(from, to Mode) []Step
	// Ping is a request that changes nothing and has one reply, in any mode.
	Ping() []byte
	// Reset drops any scratch state that a panic may have left half-made.
	Reset()
	// AppendError appends an error reply with the given text.
	AppendError(dst []byte, text string) []byte
	// Explain returns the first word of an error of the proxy's own, and what of it the log may have.
	Explain(reason metrics.Reason, reply []byte, showsKeys bool) (code, text string)
}

// A Session is a protocol's state for one client.
type Session interface {
	// Serve dispatches whole requests from the start of in for as long as the
	// client is Ready, and returns the number of bytes they took.
	Serve(in []byte) (used int)
	// Needs returns how long the unfinished request that Serve has left says that it is at least, or 0.
	// It is asked only when some kilobytes have arrived.
	Needs(in []byte) int
	// Leave says that no more requests will arrive, because the client has hung up
	// or the proxy is stopping. A call that could wait for ever must now end.
	Leave(hungUp bool)
	// Outdated says that the client must move to a new layout. A call that could
	// wait for ever must now make way for that.
	Outdated()
	// Adopted says that the client has moved. It has no call in flight, unless the two
	// layouts route alike. The session calls done when it no longer needs the old
	// layout's shards.
	Adopted(old *topology.Layout, done func())
	// IsPlain reports whether it has no timer, link or other state on its worker.
	IsPlain() bool
	// Moved says that a plain session now belongs to another worker's Protocol.
	Moved(to Protocol)
	// KeyOf returns the first key, if there is one, of the head of a request.
	KeyOf(request []byte) (db int, key []byte)
	// Close says that the client is gone. The session must release its leases.
	Close()
}

// A Framer splits one link's input into replies.
type Framer interface {
	// Next returns the length of the frame at the start of in, or 0 if it is not
	// all there yet.
	Next(in []byte) (n int, kind FrameKind, err error)
	// Skip follows a Next that returned 0. It returns how much of that input it can do
	// without, which the next call must leave out.
	Skip() int
	// Needs is Session.Needs for a frame, after a Next that returned 0 and any Skip.
	Needs(in []byte) int
}

// A FrameKind is what the relay needs to know about a frame from a shard.
type FrameKind uint8

// The kinds of frame.
const (
	Reply FrameKind = iota
	ErrorReply
	// A DemotedReply is an error that a server gives once it is no longer the master.
	DemotedReply
	// A Push answers no request.
	Push
	// A PushUnlessClaimed is a reply only if the oldest request's receiver claims it.
	PushUnlessClaimed
)

// A Mode is the connection state that clients must agree on to share a link, in
// an encoding of the protocol's choice. Clients start in mode 0.
type Mode uint64

// A Step is one request of a handshake.
type Step struct {
	Request []byte
	// Late, for Prepare, stands in for a Request that is not known yet. It returns nil until Continue is called.
	// Its bytes are not counted, so a later request may fail as lost though it was not sent.
	Late func() []byte
	// Check returns an error if the reply means that the link cannot be used.
	// Clients see the error's text, unless it is a Refusal or a Recheck.
	Check func(reply []byte) error
}

// A Refusal is a shard's error reply to a step, which it would have given to any request. The
// requests that are not sent because of it get the same reply.
type Refusal struct{ Reply []byte }

func (r Refusal) Error() string { return string(bytes.TrimSpace(r.Reply)) }

// A Receiver takes the outcome of a request sent to a shard.
type Receiver interface {
	// Receive is given the call and part that were given to Send. If failure is
	// set, reply is its error reply. The reply is valid until Receive returns.
	Receive(call *Call, part int, reply []byte, failure *Failure)
}

// A Claimant is a Receiver whose reply looks like a push.
type Claimant interface {
	Receiver
	Claims(frame []byte) bool
}

// A Failure is why a request has no reply from its shard.
type Failure struct {
	// Reason is ShardDown if the shard cannot have run the request, else ShardLost.
	Reason metrics.Reason
	Shard  string
	Cause  string
	// Reply is the error as clients get it.
	Reply []byte
}

func (w *Worker) newFailure(reason metrics.Reason, shard *topology.Shard, cause string) *Failure {
	text := "SHARDDOWN shard '" + shard.Name + "' is unavailable (" + cause + "); the request was not sent"
	if reason == metrics.ShardLost {
		text = "SHARDLOST no reply from shard '" + shard.Name + "' (" + cause + "); the outcome is unknown"
	}
	return &Failure{Reason: reason, Shard: shard.Name, Cause: cause, Reply: w.protocol.AppendError(nil, text)}
}
