package redis

import (
	"strings"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

const (
	errSyntax     = "ERR syntax error"
	errNotInteger = "ERR value is not an integer or out of range"
	// maxQuoted is how much of a client's text an error repeats.
	maxQuoted = 128
)

// A request is a command being dispatched. It and its slices are reused for the
// next, so anything that finishes later must copy what it needs.
type request struct {
	*session
	cmd  *command.Command
	call *relay.Call
	args [][]byte
	wire []byte
}

// reply answers with what was built on the sender's Buffer.
func (r *request) reply(out []byte) { r.sender.Finish(r.call, out) }

func (r *request) ok() { r.call.Finish(shardlink.OK) }

// reject answers with the error that Redis gives for such arguments.
func (r *request) reject(text string) { shardlink.Fail(r.call, metrics.BadRequest, text) }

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
		shardlink.Fail(r.call, reason, shardlink.AbortedBecause+strings.TrimPrefix(text, "ERR "))
		return
	}
	r.tx.Doom()
	shardlink.Fail(r.call, reason, text)
}

func (s *session) unknown(args [][]byte, parent *command.Command) {
	if parent == nil {
		s.rejectUnknown(metrics.UnknownCommand, unknownText(args))
		return
	}
	reason := metrics.UnknownCommand
	// Libraries try these on each connection and expect the error, so it is no cause for a warning.
	if parent.Name == "client" && (resp.Is(args[1], "maint_notifications") || resp.Is(args[1], "capa")) {
		reason = metrics.BadRequest
	}
	s.rejectUnknown(reason, "ERR unknown subcommand "+resp.Quote(args[1], maxQuoted)+". Try "+strings.ToUpper(parent.Name)+" HELP.")
}

func unknownText(args [][]byte) string {
	var quoted string
	for i := 1; i < len(args) && len(quoted) < maxQuoted; i++ {
		quoted += resp.Quote(args[i], maxQuoted-len(quoted)) + " "
	}
	return "ERR unknown command " + resp.Quote(args[0], maxQuoted) + ", with args beginning with: " + quoted
}

// passRefusal answers a command of the proxy's with the error that a shard has for it. Only the
// first argument is quoted, since a later one may be a password.
func (r *request) passRefusal(refusal string) {
	if strings.HasPrefix(refusal, "ERR unknown command") {
		refusal = unknownText(r.args[:min(2, len(r.args))])
	}
	shardlink.Fail(r.call, metrics.ShardError, refusal)
}

func (s *session) rejectUnknown(reason metrics.Reason, text string) {
	s.tx.Doom()
	shardlink.Fail(s.begin(s.w.Counters.Command(metrics.Unknown)), reason, text)
}

func (r *request) refuse() { r.refuseBecause(r.cmd.Note) }

func (r *request) refuseBecause(why string) {
	r.turnAway(metrics.Refused, "'"+r.cmd.Name+"' is not available through ringproxy: "+why)
}

// keep copies the request, so that it can run later.
func (r *request) keep() command.Request { return command.Keep(r.cmd, r.wire, len(r.args)) }
