package redis

import (
	"strings"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

const (
	errSyntax     = "ERR syntax error"
	errNotInteger = "ERR value is not an integer or out of range"
	// maxQuoted is how much of a client's text an error repeats.
	maxQuoted = 128
)

var replyOK = []byte("+OK\r\n")

// A session is one client's Redis state.
type session struct {
	w      *worker
	client *relay.Client
	parser resp.Parser

	db      int
	version resp.Version
	replies replyMode
	last    *command

	name, libName, libVersion string
}

// A request is a command being dispatched. It and its slices are reused for the
// next, so anything that finishes later must copy what it needs.
type request struct {
	*session
	cmd  *command
	call *relay.Call
	args [][]byte
	wire []byte
}

// Serve implements relay.Session.
func (s *session) Serve(in []byte) (used int) {
	w := s.w
	w.refresh()
	for used < len(in) && s.client.Ready() {
		n, err := s.parser.Parse(in[used:], w.facts.maxBulk, &w.parsed)
		if err != nil {
			s.rejectUnknown(metrics.ProtocolError, "ERR "+err.Error())
			s.client.Quit()
		}
		if n == 0 || !s.dispatch(&w.parsed) {
			break
		}
		used += n
	}
	w.parsed.Release()
	w.current = request{}
	return used
}

// dispatch reports false if the command has to wait.
func (s *session) dispatch(parsed *resp.Request) bool {
	if len(parsed.Args) == 0 {
		s.quiet()
		return true
	}
	cmd, parent := s.w.facts.table.lookup(parsed.Args)
	if cmd == nil {
		s.unknown(parsed.Args, parent)
		return true
	}
	if cmd.settles && !s.client.Settle() {
		return false
	}
	s.last = cmd
	r := &s.w.current
	r.session, r.cmd, r.args, r.wire = s, cmd, parsed.Args, parsed.Wire
	r.call = s.begin(s.w.seriesOf(cmd))
	if cmd.Accepts(len(r.args)) {
		cmd.run(r)
	} else {
		r.rejectArity()
	}
	return true
}

func (s *session) begin(series *metrics.Series) *relay.Call {
	call := s.client.Begin(series)
	call.Quiet = s.quiet()
	return call
}

// quiet reports whether CLIENT REPLY silences the next request, and uses up a skip.
func (s *session) quiet() bool {
	mode := s.replies
	if mode == skipNextReply {
		s.replies = repliesOn
	}
	return mode != repliesOn
}

func (s *session) unknown(args [][]byte, parent *command) {
	switch {
	case resp.Is(args[0], "post") || resp.Is(args[0], "host:"):
		// A web page can make a browser send HTTP here, with commands as its body.
		s.client.Quit()
	case parent != nil:
		s.rejectUnknown(metrics.UnknownCommand,
			"ERR unknown subcommand "+resp.Quote(args[1], maxQuoted)+". Try "+strings.ToUpper(parent.Name)+" HELP.")
	default:
		var quoted string
		for i := 1; i < len(args) && len(quoted) < maxQuoted; i++ {
			quoted += resp.Quote(args[i], maxQuoted-len(quoted)) + " "
		}
		s.rejectUnknown(metrics.UnknownCommand,
			"ERR unknown command "+resp.Quote(args[0], maxQuoted)+", with args beginning with: "+quoted)
	}
}

func (s *session) rejectUnknown(reason metrics.Reason, text string) {
	fail(s.begin(s.w.Counters.Command(metrics.Unknown)), reason, text)
}

// reject answers with the error that Redis gives for such arguments.
func (r *request) reject(text string) { fail(r.call, metrics.BadRequest, text) }

func (r *request) rejectArity() {
	r.reject("ERR wrong number of arguments for '" + r.cmd.Name + "' command")
}

// reply answers with what was appended to r.w.out.
func (r *request) reply(out []byte) { r.w.finish(r.call, out) }

func (r *request) ok() { r.call.Finish(replyOK) }
