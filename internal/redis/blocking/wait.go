// Package blocking runs the commands that wait: at a shard if their keys share one, and otherwise in
// the proxy. It knows of a client's other state only through a Session. A Wait belongs to its
// client's loop.
package blocking

import (
	"time"

	"github.com/ringproxy/ringproxy/internal/keyspec"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// ErrUnblocked is the text of the error reply that ends a wait early.
const ErrUnblocked = "UNBLOCKED client unblocked via CLIENT UNBLOCK"

// A Session is the state of a client that waits.
type Session interface {
	// SetWait is given a wait as it begins, and nil as it ends.
	SetWait(*Wait)
	// Leaving reports whether no more requests will come, and whether that is since the client has hung up.
	Leaving() (isLeaving, hasHungUp bool)
	// Restart runs again, for the same call, a request whose wait has made way for a new layout.
	Restart(Request)
}

// A Request is a blocking command, with arguments of its own.
type Request struct {
	command.Request
	Call    *relay.Call
	Sender  *sender.Sender
	Session Session
	began   time.Duration
}

// Remainder returns the request as its arguments now are, with the timeout cut to what is left of it.
func (r Request) Remainder() command.Request {
	if timeout, ok := r.Timeout(); ok && timeout < command.Forever {
		return r.WithTimeout(timeout - r.elapsed())
	}
	r.Wire = resp.AppendCommand(nil, r.Args...)
	return r.Request
}

func (r Request) elapsed() time.Duration { return r.Sender.Client.Worker().Loop.Now() - r.began }

// An Unblocking is how a wait is to end early, in CLIENT UNBLOCK's words.
type Unblocking string

// The ways.
const (
	AsTimeout Unblocking = "TIMEOUT"
	AsError   Unblocking = "ERROR"
)

// A Wait is a client's blocking command, from its dispatch to its reply. The
// waiting itself is done at a shard or, by a poller, in the proxy.
//
// A wait is never ended by closing its link, since an element could be on its way:
//
//	client: BLPOP k 0        hangs up
//	proxy:                   CLIENT UNBLOCK ──►            ◄── "k", "job": LPUSH k job
//	shard:                 LPUSH k job, from someone else
type Wait struct {
	s        *sender.Sender
	request  Request
	left     bool // it pops from the left of a list
	restarts bool // it is making way for a new layout
	// cannotRestart says that it has a $ whose meaning the shard would not tell.
	cannotRestart bool

	// These are set for a wait at one shard. The last is only for a Cluster's.
	place     topology.Place
	keys      []int
	isSetBack bool

	// stop asks whatever is waiting to end soon, as w.unblocking says.
	stop       func()
	unblocking Unblocking
	blocked    bool // it found nothing, and counts among the blocked clients
	abandoned  bool // nobody is left to take what it pops
	// acceptedAt is when the shard showed that it had the command. A reply in the
	// same turn never waited, and goes even to a client that has ended its input.
	acceptedAt time.Duration
	// A wait that reads several shards can have its reply overtaken by the
	// invalidation of a part that came early.
	reads         bool
	invalidations uint32 // the sender's count of them when it began
}

// start is given the positions of the request's keys.
func start(r Request, keys []int) *Wait {
	r.Call.Block()
	r.began = r.Sender.Client.Worker().Loop.Now()
	w := &Wait{s: r.Sender, request: r, left: r.Command.Name == "blpop", invalidations: r.Sender.Invalidations()}
	if r.Command.Name == "blmpop" && len(keys) > 0 {
		after := r.Args[keys[len(keys)-1]+1:]
		w.left = len(after) > 0 && resp.Is(after[0], "left")
	}
	r.Sender.SetWaiting(true)
	r.Session.SetWait(w)
	return w
}

// Command returns what is waiting.
func (w *Wait) Command() *command.Command { return w.request.Command }

// IsBlocked reports whether it has found nothing so far. The wait may be nil.
func (w *Wait) IsBlocked() bool { return w != nil && w.blocked }

// IsEnding reports whether it has been interrupted.
func (w *Wait) IsEnding() bool { return w.unblocking != "" }

// MakeWay ends it and has the session start it again, unseen by the client.
func (w *Wait) MakeWay() {
	if !w.IsEnding() {
		w.restarts = true
		w.Interrupt(AsError)
	}
}

func (w *Wait) markBlocked() {
	if w.blocked {
		return
	}
	w.blocked = true
	w.s.Client.Worker().Counters.Blocked++
	if isLeaving, _ := w.request.Session.Leaving(); isLeaving {
		w.Interrupt(AsError)
	}
}

// Interrupt has it end soon.
func (w *Wait) Interrupt(how Unblocking) {
	if w.unblocking == "" {
		w.unblocking = how
		w.stop()
	}
}

// Abandon is Interrupt for a client that has gone. What it pops all the same is put back.
func (w *Wait) Abandon() {
	w.abandoned = true
	w.Interrupt(AsError)
}

func (w *Wait) end(o relay.Outcome) {
	s, reply := w.s, resp.Value(o.Reply)
	if w.blocked {
		s.Client.Worker().Counters.Blocked--
	}
	s.SetWaiting(false)
	w.request.Session.SetWait(nil)
	isLeaving, hasHungUp := w.request.Session.Leaving()
	isOvertaken := w.reads && s.Invalidations() != w.invalidations
	if w.restarts && !w.cannotRestart && reply.HasCode("UNBLOCKED") && !w.abandoned && !isLeaving {
		s.ReleaseUnused()
		w.request.Session.Restart(w.request)
		return
	}
	popped := w.request.Command.Pops != "" && reply.Kind() == '*' && !reply.IsNull()
	unwanted := w.abandoned || popped && hasHungUp && w.acceptedAt != s.Client.Worker().Loop.Now()
	if unwanted || isLeaving && reply.HasCode("UNBLOCKED") {
		// Redis runs nothing more for a client that leaves while blocked.
		w.request.Call.Quiet = w.request.Call.Quiet || hasHungUp
		s.Client.Quit()
	}
	if unwanted && popped {
		w.putBack(reply)
	} else {
		w.request.Call.End(o)
	}
	if isOvertaken && s.Tracker() != nil {
		s.Tracker().InvalidateAll()
	}
	s.ReleaseUnused()
}

// interruption is the reply of a wait that has been ended early, and has found nothing.
func (w *Wait) interruption() []byte {
	switch name := w.request.Command.Name; {
	case w.unblocking == AsError:
		return resp.AppendError(nil, ErrUnblocked)
	case name == "wait":
		return resp.AppendInt(nil, 0)
	case name == "waitaof":
		return resp.AppendInt(resp.AppendInt(resp.AppendArray(nil, 2), 0), 0)
	}
	return w.s.Version().AppendNullArray(nil)
}

func (w *Wait) endInterrupted() {
	w.end(relay.Outcome{Reply: w.interruption(), Failed: w.unblocking == AsError, Reason: metrics.ShardError})
}

// isNothing reports whether the reply to a further try means that a blocked client should wait on.
// Redis tells a client that is already blocked nothing of a busy script, or of a key of another type.
// A move's destination and a group's stream are the exceptions.
func (w *Wait) isNothing(reply resp.Value) bool {
	mindsType := w.takes() && w.request.Command.Pops == ""
	return reply.IsNull() || w.blocked && (reply.HasCode("BUSY ") || reply.HasCode("WRONGTYPE") && !mindsType)
}

func (w *Wait) takes() bool { return w.request.Command.Flags&keyspec.Write != 0 }
