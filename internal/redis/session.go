package redis

import (
	"slices"
	"strings"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/loop"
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

	user       string
	readOnly   bool
	loginTimer *loop.Timer

	libName, libVersion string

	// Each of these is nil or zero unless the client is using the feature.
	tx       *transaction
	batch    *batch // only while EXEC is planned
	watch    watch
	wait     *wait
	subs     *subscriber
	tracking *tracker

	leaving, hungUp bool
}

// A request is a command being dispatched. It and its slices are reused for the
// next, so anything that finishes later must copy what it needs.
type request struct {
	*session
	cmd  *command
	call *relay.Call
	args [][]byte
	wire []byte

	// A keyFinder can set these.
	lastKeyDB    int  // the database of the last key
	pinnedToKeys bool // it reads further keys on the same shard, so it cannot be emulated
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
		if n == 0 || !s.dispatch(&w.parsed, in[used+n:]) {
			break
		}
		used += n
	}
	w.parsed.Release()
	w.current = request{}
	return used
}

// dispatch reports false if the command has to wait.
func (s *session) dispatch(parsed *resp.Request, following []byte) bool {
	if len(parsed.Args) == 0 {
		s.quiet()
		return true
	}
	if s.isHTTP(parsed) {
		s.client.Drop(metrics.HTTPRequest)
		return true
	}
	cmd, parent := s.w.facts.table.lookup(parsed.Args)
	if cmd != nil && (cmd.settles != nil || s.subs != nil) && s.mustWait(cmd, parsed.Args) {
		return false
	}
	var stuck *relay.Failure
	if s.client.Layout.Mover != nil && cmd != nil {
		var passes bool
		if passes, stuck = s.passesGate(cmd, parsed.Args, following); !passes {
			return false
		}
	}
	if s.tracking != nil {
		s.tracking.begin(cmd, parent)
	}
	if cmd == nil {
		s.unknown(parsed.Args, parent)
		return true
	}
	s.last = cmd
	r := &s.w.current
	r.session, r.cmd, r.args, r.wire = s, cmd, parsed.Args, parsed.Wire
	r.call = s.begin(s.w.seriesOf(cmd))
	switch {
	case stuck != nil:
		r.failAtGate(stuck)
	case !cmd.Accepts(len(r.args)):
		r.turnAway(metrics.BadRequest, r.arityProblem())
	case s.client.Untrusted && !slices.Contains(beforeLogin, cmd.Name):
		r.turnAwayWith(metrics.Denied, errNoAuth)
	case s.readOnly && !cmd.harmless:
		r.turnAwayWith(metrics.Denied, "NOPERM this user has no permissions to run the '"+cmd.Name+"' command")
	case s.onlySubscribes() && !cmd.whileSubscribed:
		r.turnAway(metrics.BadRequest, "Can't execute '"+cmd.Name+
			"': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context")
	case s.tx != nil && cmd.inTx != atOnce:
		r.observe()
		r.queue()
	default:
		r.observe()
		cmd.run(r)
	}
	return true
}

func (s *session) mustWait(cmd *command, args [][]byte) bool {
	settles := cmd.settles != nil && cmd.settles(s, args) || s.subs.isChanging() && !cmd.changesSubs
	return settles && (!s.client.Settle() || cmd.ties && !s.client.GoHome())
}

func (s *session) emulates() bool { return s.client.Layout.Config.CrossShard == config.Emulate }

// onlySubscribes reports whether the client could not tell a reply from a message.
func (s *session) onlySubscribes() bool { return s.subs != nil && s.version == resp.V2 }

// Leave implements relay.Session.
func (s *session) Leave(hungUp bool) {
	s.leaving, s.hungUp = true, hungUp
	switch {
	case !s.isBlocked():
	case hungUp:
		s.wait.abandon()
	default:
		s.wait.interrupt(asError)
	}
}

// Close implements relay.Session.
func (s *session) Close() {
	s.leaving = true
	s.trust(true) // which stops the login timer
	s.dropState()
	if s.wait != nil {
		s.wait.abandon()
	}
}

// IsPlain implements relay.Session.
func (s *session) IsPlain() bool {
	return s.watch.link == nil && s.wait == nil && s.subs == nil && s.tracking == nil && s.loginTimer == nil
}

// Moved implements relay.Session.
func (s *session) Moved(to relay.Protocol) {
	s.w = to.(*worker)
	s.w.refresh()
}

func (s *session) dropState() {
	s.endTransaction()
	s.subs.end()
	s.stopTracking()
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
	if s.tx != nil {
		s.tx.doomed = true
	}
	fail(s.begin(s.w.Counters.Command(metrics.Unknown)), reason, text)
}

// reject answers with the error that Redis gives for such arguments.
func (r *request) reject(text string) { fail(r.call, metrics.BadRequest, text) }

func (r *request) arityProblem() string {
	return "wrong number of arguments for '" + r.cmd.Name + "' command"
}

func (r *request) rejectArity() { r.reject("ERR " + r.arityProblem()) }

// turnAway answers a command that is not even tried, which dooms an open transaction.
func (r *request) turnAway(reason metrics.Reason, problem string) {
	r.turnAwayWith(reason, "ERR "+problem)
}

func (r *request) turnAwayWith(reason metrics.Reason, text string) {
	if r.cmd.Name == "exec" {
		r.endTransaction()
		fail(r.call, reason, errAbortedBecause+strings.TrimPrefix(text, "ERR "))
		return
	}
	if r.tx != nil {
		r.tx.doomed = true
	}
	fail(r.call, reason, text)
}

// reply answers with what was appended to r.w.out.
func (r *request) reply(out []byte) { r.w.finish(r.call, out) }

func (r *request) ok() { r.call.Finish(replyOK) }
