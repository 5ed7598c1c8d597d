package redis

import (
	"bytes"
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

// reply answers with what was appended to r.w.out.
func (r *request) reply(out []byte) { r.w.finish(r.call, out) }

func (r *request) ok() { r.call.Finish(replyOK) }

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

type queued struct {
	cmd *command
	resp.Request
}

// keep copies the request, so that it can run later.
func (r *request) keep() queued {
	q := queued{cmd: r.cmd}
	q.Args = make([][]byte, 0, len(r.args))
	_, _ = new(resp.Parser).Parse(bytes.Clone(r.wire), resp.MaxBulk, &q.Request) // it has parsed before
	return q
}
