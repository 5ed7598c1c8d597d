package redis

import (
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/loop"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/redis/blocking"
	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/pubsub"
	"github.com/ringproxy/ringproxy/internal/redis/rights"
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/redis/transaction"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// A session is one client's Redis state.
type session struct {
	w      *worker
	client *relay.Client
	parser resp.Parser
	sender sender.Sender

	replies replyMode
	last    *command.Command

	user       string
	readOnly   bool
	loginTimer *loop.Timer

	libName, libVersion string
	// waitedAt is when it last sent WAIT, by the loop's clock.
	waitedAt time.Duration

	// Each of these is nil unless the client is using the feature.
	awaitsNodes *time.Time // since when the next request has
	tx          *transaction.Transaction
	span        *txSpan
	inbox       *relay.Inbox
	wait        *blocking.Wait
	subs        *pubsub.Subscriber

	isMonitor, isTarget       bool // the second, of another's CLIENT TRACKING
	leaving, hungUp, isClosed bool
}

// Serve implements relay.Session.
func (s *session) Serve(in []byte) (used int) {
	w := s.w
	w.refresh()
	for used < len(in) && s.client.Ready() {
		n, err := s.parser.Parse(in[used:], w.server.MaxBulk, &w.parsed)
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

// Needs implements relay.Session.
func (s *session) Needs(in []byte) int { return s.parser.Needs(in) }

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
	cmd, parent := s.w.server.commands.Lookup(parsed.Args)
	if s.mayWait(cmd) && s.mustWait(cmd, parsed.Args) {
		return false
	}
	var stuck *relay.Failure
	if s.client.Layout.Mover != nil && cmd != nil {
		var passes bool
		if passes, stuck = s.passesGate(cmd, parsed.Args, following); !passes {
			return false
		}
	}
	if t := s.sender.Tracker(); t != nil {
		t.Begin(s.cachingOutlasts(cmd, parent))
	}
	if cmd == nil {
		s.unknown(parsed.Args, parent)
		return true
	}
	if s.last = cmd; cmd.CoversNodes {
		s.awaitsNodes = nil
	}
	r := &s.w.current
	r.session, r.cmd, r.args, r.wire = s, cmd, parsed.Args, parsed.Wire
	r.call = s.begin(s.w.seriesOf(cmd))
	switch {
	case stuck != nil:
		r.failAtGate(stuck)
	case !cmd.Accepts(len(r.args)):
		r.turnAway(metrics.BadRequest, r.arityProblem())
	case s.hasBars() && r.isBarred():
	case s.tx != nil && cmd.InTx != command.NotQueued:
		r.observe()
		r.queue()
	default:
		r.observe()
		s.w.server.handlers[cmd.ID](r)
	}
	return true
}

// hasBars reports whether there are commands that the client may not send now.
func (s *session) hasBars() bool {
	return s.client.Untrusted || s.readOnly || s.sender.Rights != nil || s.subs != nil || s.isMonitor
}

// isBarred answers such a command.
func (r *request) isBarred() bool {
	switch s, cmd := r.session, r.cmd; {
	case s.client.Untrusted && !slices.Contains(beforeLogin, cmd.Name):
		r.turnAwayWith(metrics.Denied, errNoAuth)
	case s.readOnly && !cmd.ForReadOnlyUsers:
		r.turnAwayWith(metrics.Denied, rights.NoCommand(cmd))
	case s.sender.Rights != nil && r.isDenied():
	case s.onlySubscribes() && !cmd.WhileSubscribed:
		r.turnAway(metrics.BadRequest, "Can't execute '"+cmd.Name+
			"': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context")
	case s.isMonitor && touchesData(cmd):
		r.turnAway(metrics.BadRequest, "Replica can't interact with the keyspace")
	default:
		return false
	}
	return true
}

func (s *session) mayWait(cmd *command.Command) bool {
	return cmd != nil && (cmd.Settles != command.Never || cmd.CoversNodes || s.subs != nil)
}

func (s *session) mustWait(cmd *command.Command, args [][]byte) bool {
	if cmd.Settles == command.AfterRejoining && s.waitsForSubscribers(cmd, args) {
		return true
	}
	if cmd.CoversNodes && s.client.Layout.SlotMaps() != nil && s.waitsForNodes(cmd, args) {
		return true
	}
	return s.mustSettle(cmd, args) && (!s.client.Settle() || cmd.StaysOnWorker && !s.client.MoveToAssignedWorker())
}

// mustSettle reports whether a request must wait until the client's earlier ones are answered.
func (s *session) mustSettle(cmd *command.Command, args [][]byte) bool {
	switch {
	case cmd.Settles == command.UnlessPipelined: // with no names, it needs the outcome of the others
		return len(args) == 1 || !s.subs.IsChanging()
	case s.subs.IsChanging():
		return true
	case cmd.Settles == command.IfAcrossShards:
		return s.sender.Emulates() && len(args) == 3 && s.sender.Locate(args[1]) != s.sender.Locate(args[2])
	case cmd.Settles == command.AfterRejoining:
		return s.followsWrites(cmd)
	case cmd.Settles == command.IfBlocking:
		return hasBlockOption(args)
	case cmd.Settles == command.IfSelecting:
		_, watching := s.sender.Watched() // whose EXEC cannot wait its turn in a Cluster's lane
		return s.tx.Selects() || watching != nil && watching.Shard().Cluster != nil
	}
	return cmd.Settles == command.Always
}

// Leave implements relay.Session.
func (s *session) Leave(hungUp bool) {
	s.markLeaving()
	s.hungUp = hungUp
	switch {
	case !s.wait.IsBlocked():
	case hungUp:
		s.wait.Abandon()
	default:
		s.wait.Interrupt(blocking.AsError)
	}
}

// markLeaving also has other clients take it for gone.
func (s *session) markLeaving() {
	s.leaving = true
	s.inbox.Close()
}

// Close implements relay.Session.
func (s *session) Close() {
	s.markLeaving()
	s.isClosed = true
	s.trust(true) // which stops the login timer
	s.dropState()
	if s.wait != nil {
		s.wait.Abandon()
	}
}

// IsPlain implements relay.Session.
func (s *session) IsPlain() bool {
	return s.sender.IsPlain() && s.subs == nil && s.inbox == nil && s.loginTimer == nil
}

// Moved implements relay.Session.
func (s *session) Moved(to relay.Protocol) {
	s.w = to.(*worker)
	s.sender.UseScratch(&s.w.scratch)
	s.w.refresh()
}

func (s *session) dropState() {
	s.endTransaction()
	s.setMonitor(false)
	s.subs.End()
	s.sender.StopTracking()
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
