package redis

import (
	"slices"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/redis/blocking"
	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// aboutAllKeys lists the commands that a key in flight would escape or count twice.
var aboutAllKeys = []string{"dbsize", "keys", "randomkey", "flushdb", "flushall"}

// passesGate reports whether a request may run while keys move. If not, it is offered
// again when its keys have arrived. A failure says that they cannot.
func (s *session) passesGate(cmd *command.Command, args [][]byte, following []byte) (ok bool, failure *relay.Failure) {
	if failure := s.client.GateFailure(); failure != nil {
		return true, failure
	}
	commands := []command.Request{{Command: cmd, Request: resp.Request{Args: args}}}
	switch {
	case s.client.Untrusted || !cmd.Accepts(len(args)) || s.forbids(cmd, args):
		return true, nil
	case s.tx != nil && cmd.Name == "exec":
		commands = s.tx.Queued()
	case s.tx != nil:
		return true, nil
	}
	if i := slices.IndexFunc(commands, upsetsMigration); i >= 0 {
		text := "ERR ringproxy does not run '" + commands[i].Command.Name + "' while keys move between shards"
		return true, &relay.Failure{Reason: metrics.Refused, Reply: resp.AppendError(nil, text)}
	}
	if need := s.needOf(commands); !s.client.Has(need) {
		s.client.Await(need, func(need *topology.Need) { *need = s.needOf(append(slices.Clip(commands), s.upcoming(following)...)) })
		return false, nil
	}
	return !slices.ContainsFunc(commands, func(q command.Request) bool { return slices.Contains(aboutAllKeys, q.Command.Name) }) || s.client.Still(), nil
}

// upsetsMigration picks the commands that would mislead the sweep or erase the record.
func upsetsMigration(q command.Request) bool {
	switch q.Command.Name {
	case "swapdb", "function|flush", "function|restore":
		return true
	}
	return q.Command.Name == "function|delete" && topology.IsOwnLibrary(string(q.Args[2]))
}

func (r *request) failAtGate(failure *relay.Failure) {
	switch r.cmd.Name {
	case "exec":
		r.endTransaction()
	case "watch":
		r.sender.BreakWatch()
	}
	r.call.Fail(failure.Reason, failure.Reply)
}

// fetchKeys reports whether a request that is to restart must first wait for its keys. It is
// then restarted again, or answered.
func (s *session) fetchKeys(r blocking.Request) bool {
	if failure := s.client.GateFailure(); failure != nil {
		r.Call.Fail(failure.Reason, failure.Reply)
		return true
	}
	need := s.needOf([]command.Request{r.Request})
	if s.client.Has(need) {
		return false
	}
	s.client.Fetch(need, func() { s.Restart(r) })
	return true
}

// needOf lists what must have moved before some commands run.
func (s *session) needOf(commands []command.Request) (need topology.Need) {
	db, layout := s.sender.DB(), s.client.Layout
	for _, q := range commands {
		if q.Command.Name == "select" {
			db = s.dbNamed(q.Args[1], db)
		}
		if q.Command.HasUndeclaredKeys {
			layout.NeedDatabase(&need, db)
		}
		if len(q.Command.Keys) == 0 {
			continue
		}
		keys, _ := q.Command.FindKeys(nil, q.Args) // any refusal is made when it is dispatched
		for i, at := range keys.At {
			db := s.dbOfKey(keys, i, db)
			if layout.Moves(db, q.Args[at]) {
				need.Keys = append(need.Keys, topology.Key{DB: db, Name: string(q.Args[at])})
			}
			if q.Command.HasUndeclaredKeys {
				layout.NeedGroups(&need, db, q.Args[at])
			}
		}
		for _, prefix := range keys.Patterns {
			if layout.Confines(db, prefix) {
				layout.NeedGroups(&need, db, prefix)
			}
		}
	}
	return need
}

func (s *session) upcoming(in []byte) (commands []command.Request) {
	for range relay.LookAhead {
		var q command.Request
		n, _ := new(resp.Parser).Parse(in, s.w.server.MaxBulk, &q.Request)
		if in = in[n:]; n == 0 || len(q.Args) == 0 {
			break
		}
		if q.Command, _ = s.w.server.commands.Lookup(q.Args); q.Command != nil && q.Command.Accepts(len(q.Args)) {
			commands = append(commands, q)
		}
	}
	return commands
}
