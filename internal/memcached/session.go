package memcached

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"errors"

	"github.com/ringproxy/ringproxy/internal/mcwire"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A session is one client's state.
type session struct {
	w       *worker
	client  *relay.Client
	parser  mcwire.TextParser
	started bool
	binary  bool
	listing *listing // nil unless one is under way
}

func (s *session) Leave(bool)                              {}
func (s *session) Outdated()                               { s.listing.abort(errLayoutChanged) }
func (s *session) Adopted(_ *topology.Layout, done func()) { done() }
func (s *session) KeyOf(key []byte) (int, []byte)          { return 0, key }
func (s *session) IsPlain() bool                           { return true }
func (s *session) Moved(to relay.Protocol)                 { s.w = to.(*worker) }
func (s *session) Close()                                  { s.listing.abort(errClientGone) }

// Serve implements relay.Session.
func (s *session) Serve(in []byte) (used int) {
	if !s.started && len(in) > 0 {
		if s.started, s.binary = true, in[0] == mcwire.RequestMagic; s.binary {
			s.client.SetMode(binaryMode)
		}
	}
	r := &s.w.request
	for used < len(in) && s.client.Ready() {
		n := s.parse(&s.parser, in[used:], r)
		if n == 0 || r.Op == mcwire.List && !s.client.Settle() {
			break
		}
		var stuck *relay.Failure
		if s.client.Layout.Mover != nil {
			if stuck = s.client.GateFailure(); stuck == nil && !s.passesGate(r, in[used+n:]) {
				break
			}
		}
		used += n
		s.dispatch(r, stuck)
	}
	r.Release()
	return used
}

// Needs implements relay.Session.
func (s *session) Needs(in []byte) int {
	if s.binary {
		return mcwire.Packet(in).Size()
	}
	return s.parser.Needs()
}

func (s *session) parse(text *mcwire.TextParser, in []byte, r *mcwire.Request) int {
	if s.binary {
		return mcwire.ParseBinary(in, r)
	}
	return text.Parse(in, r)
}

func (s *session) dispatch(r *mcwire.Request, stuck *relay.Failure) {
	call := s.client.Begin(s.w.Counters.Command(cmp.Or(r.Name, metrics.Unknown)))
	call.Quiet, call.Tag = r.Quiet == mcwire.Silent, uint64(tagOf(r))
	if stuck != nil {
		s.Receive(call, 0, stuck.Reply, stuck)
		return
	}
	if keys := keysOf(r); len(keys) > 0 {
		if call.KeepHead(keys[0]); s.w.Hot != nil && s.w.Hot.Due() {
			s.client.Sample(0, len(keys), func(i int) []byte { return keys[i] })
		}
	}
	switch r.Op {
	case mcwire.Forward:
		s.forward(r, call)
	case mcwire.Retrieve:
		s.retrieve(r, call)
	case mcwire.Flush:
		s.flush(r, call)
	case mcwire.Stats:
		s.stats(r, call)
	case mcwire.List:
		s.list(r, call)
	case mcwire.Version:
		s.version(call)
	case mcwire.Answer:
		call.Finish(r.Reply)
	case mcwire.HTTP:
		s.client.Drop(metrics.HTTPRequest)
		call.Fail(metrics.ProtocolError, nil)
	case mcwire.Refuse:
		call.Fail(refusalReason(r), r.Reply)
	}
	if r.Close {
		s.client.Quit()
	}
}

func refusalReason(r *mcwire.Request) metrics.Reason {
	switch {
	case r.Close:
		return metrics.ProtocolError
	case r.Name == "":
		return metrics.UnknownCommand
	}
	return metrics.BadRequest
}

// A tag is what a call must remember of its request in order to answer it.
type tag uint64

const (
	lookupTag tag = 1 << (8 + iota)
	repeatableTag
	sharedTag // it has shared another's request
)

func tagOf(r *mcwire.Request) tag {
	t := tag(r.Opaque)<<32 | tag(r.Opcode)<<16 | tag(r.Quiet)
	if r.Lookup || r.Op == mcwire.Retrieve {
		t |= lookupTag
	}
	if r.IsRepeatable && !r.Echoes {
		t |= repeatableTag
	}
	return t
}

func (t tag) quiet() mcwire.Quiet { return mcwire.Quiet(t) }
func (t tag) isLookup() bool      { return t&lookupTag != 0 }
func (t tag) opcode() byte        { return byte(t >> 16) }
func (t tag) opaque() uint32      { return uint32(t >> 32) }

// fence follows a request whose reply could hold a line end and so pass for two. The
// surplus then meets a check that it cannot pass, and the link is closed.
var fence = func() relay.Step {
	nonce := rand.Text()
	return relay.Step{Request: []byte("md " + nonce + " k\r\n"), Check: func(reply []byte) error {
		if !bytes.Contains(reply, []byte(nonce)) {
			return errors.New("a reply quoted a key with a line end in it")
		}
		return nil
	}}
}()

func (s *session) forward(r *mcwire.Request, call *relay.Call) {
	if link := s.send(s.client.Layout.Locate(0, r.Keys[0]), r.Wire, s, call, 0); link != nil && r.Echoes {
		link.Verify(fence)
	}
}

// send returns the link that it used, if there was one.
func (s *session) send(shard int, wire []byte, to relay.Receiver, call *relay.Call, part int) *relay.Link {
	link, failure := s.client.Link(shard)
	if failure != nil {
		to.Receive(call, part, failure.Reply, failure)
		return nil
	}
	if tag(call.Tag)&repeatableTag == 0 {
		link.Send(wire, to, call, part)
	} else if link.Read(wire, to, call, part) {
		call.Tag |= uint64(sharedTag)
	}
	return link
}

// Receive implements relay.Receiver for a request that has one reply.
func (s *session) Receive(call *relay.Call, _ int, reply []byte, failure *relay.Failure) {
	t := tag(call.Tag)
	if failure != nil {
		// Quiet reads are how these protocols do a multi-get, which goes on without the shard.
		call.Quiet = call.Quiet || t.quiet() == mcwire.SkipMiss
		s.fail(call, failure.Reason, reply)
		return
	}
	miss, success := s.judge(reply)
	switch {
	case t.quiet() == mcwire.SkipMiss && miss || t.quiet() == mcwire.SkipSuccess && success:
		call.Quiet = true
	case s.binary && t.quiet() != mcwire.Loud:
		reply = mcwire.AppendWithOpcode(s.w.out, reply, t.opcode())
		s.w.out = relay.Recycle(reply)
	case t&sharedTag != 0 && mcwire.HasWin(reply):
		reply = mcwire.AppendWithoutWin(s.w.out, reply)
		s.w.out = relay.Recycle(reply)
	}
	if isError(reply, s.binary) {
		call.Fail(metrics.ShardError, reply)
		return
	}
	if t.isLookup() && miss {
		s.w.Counters.Misses++
	} else if t.isLookup() {
		s.w.Counters.Hits++
	}
	call.Finish(reply)
}

func (s *session) judge(reply []byte) (miss, success bool) {
	if s.binary {
		status := mcwire.Packet(reply).Status()
		return status == mcwire.NotFound, status == mcwire.Success
	}
	// END is a miss too, and OK is what HD was before memcached 1.6.10.
	code := string(reply[:2])
	return code == "EN", code == "HD" || code == "OK"
}

// fail answers with one of the proxy's own errors, given in its text form.
func (s *session) fail(call *relay.Call, reason metrics.Reason, reply []byte) {
	if t := tag(call.Tag); s.binary {
		text := bytes.TrimSpace(bytes.TrimPrefix(reply, []byte(serverError)))
		reply = mcwire.AppendResponse(nil, t.opcode(), t.opaque(), mcwire.TemporaryFailure, "", string(text))
	}
	call.Fail(reason, reply)
}
