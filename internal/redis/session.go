package redis

import (
	"slices"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/loop"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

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
