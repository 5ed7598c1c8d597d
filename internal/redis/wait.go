package redis

import (
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

const errUnblocked = "UNBLOCKED client unblocked via CLIENT UNBLOCK"

// A keyType is a type of key as TYPE names it.
type keyType string

const (
	listType   keyType = "list"
	zsetType   keyType = "zset"
	streamType keyType = "stream"
)

// An unblocking is how a wait is to end early, in CLIENT UNBLOCK's words.
type unblocking string

const (
	asTimeout unblocking = "TIMEOUT"
	asError   unblocking = "ERROR"
)

// A wait is a client's blocking command, from its dispatch to its reply. The
// waiting itself is done at a shard (shardwait.go) or in the proxy (poller.go).
//
// A wait is never ended by closing its link, since an element could be on its way:
//
//	client: BLPOP k 0        hangs up
//	proxy:                   CLIENT UNBLOCK ──►            ◄── "k", "job": LPUSH k job
//	shard:                 LPUSH k job, from someone else
type wait struct {
	s    *session
	call *relay.Call
	pops keyType
	left bool // it pops from the left of a list

	// A change of layout restarts the wait.
	request  queued
	began    time.Duration
	restarts bool

	// stop asks whatever is waiting to end soon, as w.unblocking says.
	stop       func()
	unblocking unblocking
	blocked    bool // it found nothing, and counts among the blocked clients
	abandoned  bool // nobody is left to take what it pops
	// acceptedAt is when the shard showed that it had the command. A reply in the
	// same turn never waited, and goes even to a client that has ended its input.
	acceptedAt time.Duration
	// A wait that reads several shards can have its reply overtaken by the
	// invalidation of a part that came early.
	reads, overtaken bool
}

func (r *request) startWait(keys []int) *wait {
	r.call.Block()
	r.wait = &wait{s: r.session, call: r.call, pops: r.cmd.pops, left: r.cmd.Name == "blpop", request: r.keep(), began: r.w.Loop.Now()}
	if r.cmd.Name == "blmpop" && len(keys) > 0 {
		after := r.args[keys[len(keys)-1]+1:]
		r.wait.left = len(after) > 0 && resp.Is(after[0], "left")
	}
	return r.wait
}

func (w *wait) markBlocked() {
	if w.blocked {
		return
	}
	w.blocked = true
	w.s.w.Counters.Blocked++
	if w.s.leaving {
		w.interrupt(asError)
	}
}

func (w *wait) interrupt(how unblocking) {
	if w.unblocking == "" {
		w.unblocking = how
		w.stop()
	}
}

func (w *wait) abandon() {
	w.abandoned = true
	w.interrupt(asError)
}

func (w *wait) end(o relay.Outcome) {
	s, reply := w.s, resp.Value(o.Reply)
	if w.blocked {
		s.w.Counters.Blocked--
	}
	s.wait = nil
	if w.restarts && reply.HasCode("UNBLOCKED") && !w.abandoned && !s.leaving {
		s.releaseAll()
		w.restart()
		return
	}
	popped := w.pops != "" && reply.Kind() == '*' && !reply.IsNull()
	unwanted := w.abandoned || popped && s.hungUp && w.acceptedAt != s.w.Loop.Now()
	if unwanted || s.leaving && reply.HasCode("UNBLOCKED") {
		// Redis runs nothing more for a client that leaves while blocked.
		w.call.Quiet = w.call.Quiet || s.hungUp
		s.client.Quit()
	}
	if unwanted && popped {
		w.putBack(reply)
	} else {
		w.call.End(o)
	}
	if w.overtaken {
		s.Pushed(nil, pushInvalidateAll)
	}
	s.releaseAll()
}

func (w *wait) endInterrupted() {
	if w.unblocking == asError {
		w.end(relay.Outcome{Reply: resp.AppendError(nil, errUnblocked), Failed: true, Reason: metrics.ShardError})
	} else {
		w.end(relay.Outcome{Reply: w.s.version.AppendNullArray(nil)})
	}
}

// putBack returns popped elements to the end that they came from.
func (w *wait) putBack(reply resp.Value) {
	words := appendLeaves(nil, reply)
	if len(words) < 2 {
		w.call.Finish(nil)
		return
	}
	key, elements := words[0], words[1:]
	slices.Reverse(elements) // which also puts each score before its member
	command := [][]byte{[]byte("RPUSH"), key}
	if w.pops == zsetType {
		command = [][]byte{[]byte("ZADD"), key, []byte("NX")}
	} else if w.left {
		command[0] = []byte("LPUSH")
	}
	s := w.s
	s.send(s.locate(key), resp.AppendCommand(nil, append(command, elements...)...), receiverFunc(func(reply resp.Value, _ *relay.Failure) {
		if reply.IsError() {
			s.w.Log.Warn("an element popped for a client that had left could not be put back", "error", reply.String())
		}
		w.call.Finish(nil)
	}), w.call, 0)
}

func appendLeaves(dst [][]byte, v resp.Value) [][]byte {
	for item := range v.All() {
		if item.Kind() == '*' {
			dst = appendLeaves(dst, item)
		} else {
			dst = append(dst, item.Text())
		}
	}
	return dst
}

func (r *request) clientUnblock() {
	how := asTimeout
	id, ok := resp.ParseInt(r.args[2])
	switch {
	case len(r.args) > 4:
		r.reject("ERR unknown subcommand or wrong number of arguments for " + resp.Quote(r.args[1], maxQuoted) + ". Try CLIENT HELP.")
		return
	case len(r.args) == 4 && resp.Is(r.args[3], string(asError)):
		how = asError
	case len(r.args) == 4 && !resp.Is(r.args[3], string(asTimeout)):
		r.reject("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")
		return
	}
	if !ok {
		r.reject(errNotInteger)
		return
	}
	call, unblocked := r.call, int64(0)
	isTarget := func(s *session) bool { return s.client.ID == id && s.isBlocked() && s.wait.unblocking == "" }
	r.visitSessions([]filter{isTarget}, func(s *session) {
		unblocked++
		s.wait.interrupt(how)
	}, func() { call.Finish(resp.AppendInt(nil, unblocked)) })
}

func (s *session) isBlocked() bool { return s.wait != nil && s.wait.blocked }
