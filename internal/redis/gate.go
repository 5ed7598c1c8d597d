package redis

import (
	"slices"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// aboutAllKeys lists the commands that a key in flight would escape or count twice.
var aboutAllKeys = []string{"dbsize", "keys", "randomkey", "flushdb", "flushall"}

// passesGate reports whether a request may run while keys move. If not, it is offered
// again when its keys have arrived. A failure says that they cannot.
func (s *session) passesGate(cmd *command, args [][]byte, following []byte) (ok bool, failure *relay.Failure) {
	if failure := s.client.GateFailure(); failure != nil {
		return true, failure
	}
	commands := []queued{{cmd, resp.Request{Args: args}}}
	switch {
	case s.client.Untrusted || !cmd.Accepts(len(args)):
		return true, nil
	case s.tx != nil && cmd.Name == "exec":
		commands = s.tx.queued
	case s.tx != nil:
		return true, nil
	}
	if i := slices.IndexFunc(commands, upsetsMigration); i >= 0 {
		text := "ERR ringproxy does not run '" + commands[i].cmd.Name + "' while keys move between shards"
		return true, &relay.Failure{Reason: metrics.Refused, Reply: resp.AppendError(nil, text)}
	}
	if s.anyAway(s.movingKeys(commands)) {
		s.client.Await(s.movingKeys(append(slices.Clip(commands), s.upcoming(following)...)))
		return false, nil
	}
	return !slices.ContainsFunc(commands, func(q queued) bool { return slices.Contains(aboutAllKeys, q.cmd.Name) }) || s.client.Still(), nil
}

// upsetsMigration picks the commands that would mislead the sweep or erase the marker.
func upsetsMigration(q queued) bool {
	switch q.cmd.Name {
	case "swapdb", "function|flush", "function|restore":
		return true
	}
	return q.cmd.Name == "function|delete" && resp.Is(q.Args[2], markerLibrary)
}

func (r *request) failAtGate(failure *relay.Failure) {
	switch r.cmd.Name {
	case "exec":
		r.endTransaction()
	case "watch":
		r.watch.broken = true
	}
	r.call.Fail(failure.Reason, failure.Reply)
}

// fetchKeys reports whether a wait that is to restart must first wait for its keys. It is
// then restarted again, or answered.
func (w *wait) fetchKeys() bool {
	s := w.s
	if failure := s.client.GateFailure(); failure != nil {
		w.call.Fail(failure.Reason, failure.Reply)
		return true
	}
	keys := s.movingKeys([]queued{w.request})
	if !s.anyAway(keys) {
		return false
	}
	s.client.Fetch(keys, w.restart)
	return true
}

func (s *session) anyAway(keys []topology.Key) bool {
	return slices.ContainsFunc(keys, func(key topology.Key) bool { return s.client.IsAway(key.DB, []byte(key.Name)) })
}

// movingKeys lists the keys of some commands whose owner is changing.
func (s *session) movingKeys(commands []queued) (moving []topology.Key) {
	db := s.db
	defer func() { s.db = db }()
	for _, q := range commands {
		if q.cmd.Name == "select" {
			if next, problem := s.parseDB(q.Args[1]); problem == "" {
				s.db = next
			}
		}
		if len(q.cmd.Keys) == 0 {
			continue
		}
		// Any refusal goes nowhere, and is made again when the command is dispatched.
		r := &request{session: s, cmd: q.cmd, args: q.Args, call: s.client.Subcall(func(relay.Outcome) {})}
		keys, _ := r.findKeys(nil)
		for i, at := range keys {
			key := topology.Key{DB: s.db}
			if i == len(keys)-1 {
				key.DB = r.lastKeyDB
			}
			if s.client.Layout.Moves(key.DB, q.Args[at]) {
				key.Name = string(q.Args[at])
				moving = append(moving, key)
			}
		}
	}
	return moving
}

func (s *session) upcoming(in []byte) (commands []queued) {
	for range relay.LookAhead {
		var q queued
		n, _ := new(resp.Parser).Parse(in, s.w.facts.maxBulk, &q.Request)
		if in = in[n:]; n == 0 || len(q.Args) == 0 {
			break
		}
		if q.cmd, _ = s.w.facts.table.lookup(q.Args); q.cmd != nil && q.cmd.Accepts(len(q.Args)) {
			commands = append(commands, q)
		}
	}
	return commands
}
