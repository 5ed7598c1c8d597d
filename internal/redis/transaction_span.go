package redis

import (
	"github.com/ringproxy/ringproxy/internal/advice"
	"github.com/ringproxy/ringproxy/internal/redis/command"
)

// A txSpan is the keys that a client has watched or queued. It lets the command that crosses shards fail as
// it is queued: some libraries hang on an error from EXEC. The transaction is checked again there, since
// the layout can change meanwhile.
type txSpan struct {
	advice.Span
	db int // that the next queued command is in
	// problem is for the error, if it is not just where the keys are.
	problem string
}

func (s *session) openSpan() *txSpan {
	if s.span == nil {
		s.span = &txSpan{Span: advice.NewSpan(s.client.Layout, s.sender.DB())}
	}
	return s.span
}

// isFirstToCross adds a command that is being queued. Those after the first to cross are still added, so
// that EXEC's error has a remedy for them all.
func (r *request) isFirstToCross() bool {
	span := r.span
	if r.cmd.Name == "select" {
		span.db = r.dbNamed(r.args[1], span.db)
	}
	if r.cmd.InTx != command.InMulti {
		return false
	}
	if r.cmd.Name == "spublish" && r.client.Layout.Slots() != nil { // to a Cluster, a shard channel is a key
		span.Add(r.client.Layout, span.db, r.args[1])
	}
	cannotRun := r.addUse(&span.Span, span.db, true)
	if r.cmd.Name == "sort" || r.cmd.Name == "sort_ro" {
		if keys, _ := r.cmd.FindKeys(nil, r.args); !r.patternsAreConfined(keys, span.db) {
			cannotRun, span.problem = true, errLoosePattern
		}
	}
	_, watching := r.sender.Watched()
	crosses := cannotRun || span.Crosses() && (watching != nil || !r.sender.Emulates())
	// A broken watch makes EXEC give a null, and the client try again.
	return crosses && !r.sender.WatchIsBroken() && r.tx.Cross()
}
