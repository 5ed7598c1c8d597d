package relay

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// lineProtocol has a line for each request and reply. A line from a shard that starts with > is a
// push, and one that starts with ! is from a server that has been demoted. A request is a verb, perhaps a shard's name, and some text:
//
//	to a text      forwards the text
//	read a text    likewise, as a read that can be shared
//	key a text     likewise, once the key with that name has moved
//	all a text     likewise, with no key in flight
//	check a text   likewise, followed by a step that can ask for a recheck
//	wait a text    likewise, on a lease, for any time
//	lease a, release a, spoil a, mode 1, stay, worker, count, echo text, quit
type lineProtocol struct{}

func (lineProtocol) NewSession(c *Client) Session { return &lineSession{c: c} }
func (lineProtocol) NewFramer(Mode) Framer        { return new(lineFramer) }
func (lineProtocol) Ping() []byte                 { return []byte("ping\n") }
func (lineProtocol) Reset()                       {}

func (lineProtocol) Explain(metrics.Reason, []byte, bool) (code, text string) { return "", "" }
func (lineProtocol) AppendError(dst []byte, text string) []byte               { return append(dst, text+"\n"...) }

func lineStep(text string) []Step {
	return []Step{{Request: []byte(text + "\n"), Check: func(reply []byte) error {
		if string(reply) != "ok\n" {
			return errors.New("it said no")
		}
		return nil
	}}}
}

func (lineProtocol) Handshake(*Link, topology.Target, Mode) []Step {
	return lineStep("hello")
}
func (lineProtocol) Switch(_, to Mode) []Step { return lineStep(fmt.Sprint("switch ", to)) }

type lineFramer struct{ seen int }

func (f *lineFramer) Next(in []byte) (int, FrameKind, error) {
	n := bytes.IndexByte(in[f.seen:], '\n') + 1
	if n == 0 {
		f.seen = len(in)
	} else {
		n, f.seen = n+f.seen, 0
	}
	if in[0] == '>' {
		return n, Push, nil
	}
	if in[0] == '!' {
		return n, DemotedReply, nil
	}
	return n, Reply, nil
}

func (f *lineFramer) Skip() (n int) {
	n, f.seen = f.seen, 0
	return n
}

func (*lineFramer) Needs([]byte) int  { return 0 }
func (*lineSession) Needs([]byte) int { return 0 }

type lineSession struct{ c *Client }

func (s *lineSession) Serve(in []byte) (used int) {
	for line := range bytes.Lines(in) {
		if !bytes.HasSuffix(line, []byte("\n")) || !s.c.Ready() || !s.dispatch(strings.TrimSuffix(string(line), "\n")) {
			break
		}
		used += len(line)
	}
	return used
}

func (s *lineSession) dispatch(line string) bool {
	verb, rest, _ := strings.Cut(line, " ")
	name, text, _ := strings.Cut(rest, " ")
	var failure *Failure
	if s.c.Layout.Mover != nil {
		failure = s.c.GateFailure()
	}
	if failure == nil && !s.mayRun(verb, text) {
		return false
	}
	call := s.c.Begin(s.c.worker.Counters.Command(verb))
	call.KeepHead([]byte(line))
	if failure == nil {
		failure = s.run(call, verb, slices.IndexFunc(s.c.Layout.Shards, func(s *topology.Shard) bool { return s.Name == name }), cmp.Or(text, rest))
	}
	if failure != nil {
		call.Fail(failure.Reason, failure.Reply)
	}
	return true
}

func (s *lineSession) mayRun(verb, text string) bool {
	switch need := (topology.Need{Keys: []topology.Key{{Name: text}}}); verb {
	case "lease", "wait", "mode":
		return s.c.Settle()
	case "stay":
		return s.c.Settle() && s.c.MoveToAssignedWorker()
	case "all":
		return s.c.Still()
	case "key":
		if !s.c.Has(need) {
			s.c.Await(need, func(*topology.Need) {})
			return false
		}
	}
	return true
}

func (s *lineSession) run(call *Call, verb string, shard int, text string) (failure *Failure) {
	var link *Link
	reply := "ok"
	switch verb {
	case "to", "key", "all":
		if link, failure = s.c.Link(shard); failure == nil {
			link.Send([]byte(text+"\n"), s, call, 0)
		}
		return failure
	case "read":
		if link, failure = s.c.Link(shard); failure == nil {
			link.Read([]byte(text+"\n"), s, call, 0)
		}
		return failure
	case "check":
		if link, failure = s.c.Link(shard); failure == nil {
			link.Send([]byte(text+"\n"), s, call, 0)
			link.Verify(Step{Request: []byte("check\n"), Check: func([]byte) error { return Recheck{lineStep("recheck")[0]} }})
		}
		return failure
	case "wait":
		if link, failure = s.c.Lease(shard, s); failure == nil {
			call.Block()
			link.SendWaiting([]byte(text+"\n"), s, call, 0)
		}
		return failure
	case "count":
		n := 0
		s.c.worker.Visit(func(w *Worker) { n += len(slices.Collect(w.Clients())) }, func() { call.Finish(fmt.Appendln(nil, n)) })
		return nil
	case "lease":
		if _, failure = s.c.Lease(shard, s); failure != nil {
			return failure
		}
	case "spoil":
		s.c.Leased(shard).CloseOnRelease()
	case "release":
		s.c.Leased(shard).Release()
	case "mode":
		s.c.SetMode(1)
	case "worker", "stay":
		reply = fmt.Sprint(s.c.worker.index)
	case "echo":
		reply = text
	case "quit":
		s.c.Quit()
	}
	call.Finish([]byte(reply + "\n"))
	return nil
}

func (*lineSession) Receive(call *Call, _ int, reply []byte, failure *Failure) {
	if failure != nil {
		call.Fail(failure.Reason, reply)
	} else {
		call.Finish(reply)
	}
}

func (s *lineSession) Close() {
	for shard := range s.c.Layout.Shards {
		if link := s.c.Leased(shard); link != nil {
			link.Release()
		}
	}
}

func (s *lineSession) Pushed(_ *Link, frame []byte)          { s.c.Push(frame) }
func (s *lineSession) Lost(*Link, error)                     { s.c.Push([]byte(">lost\n")) }
func (*lineSession) Adopted(_ *topology.Layout, done func()) { done() }
func (*lineSession) KeyOf(request []byte) (int, []byte)      { return 0, request }
func (*lineSession) IsPlain() bool                           { return true }
func (*lineSession) Moved(Protocol)                          {}
func (*lineSession) Leave(bool)                              {}
func (*lineSession) Outdated()                               {}
