// Package transaction keeps a client's commands from MULTI to EXEC, and then runs them. It knows what
// they mean only through a Session. A Transaction belongs to its client's loop.
package transaction

import (
	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/relay"
)

// queuedOverhead is about what a queued command takes for itself and for each argument.
const queuedOverhead = 32

// A Session runs a client's commands.
type Session interface {
	// Run gives a request to its usual handler.
	Run(request *command.Request, call *relay.Call)
	// Foresee is told, in its turn, of a request that will run only after the shards have answered.
	// It returns the database that the next one is in.
	Foresee(request *command.Request, db int) (nextDB int)
	// FailAcross answers an EXEC whose keys do not share a shard.
	FailAcross(call *relay.Call)
}

// A Transaction is the commands since MULTI. They stay in the proxy until EXEC, so
// an open transaction holds no link.
type Transaction struct {
	queued     []command.Request
	size       int
	isDoomed   bool
	hasCrossed bool
	selects    bool
}

// Add queues a copy of a request, which counts against its client's limits until Close.
func (tx *Transaction) Add(client *relay.Client, cmd *command.Command, wire []byte, args int) {
	if !tx.CanRun() {
		return
	}
	tx.queued, tx.selects = append(tx.queued, command.Keep(cmd, wire, args)), tx.selects || cmd.Name == "select"
	size := len(wire) + queuedOverhead*(2+args)
	tx.size += size
	client.Keep(size)
}

// Close is for a transaction that is discarded or about to run. It may be nil.
func (tx *Transaction) Close(client *relay.Client) {
	if tx != nil {
		client.Keep(-tx.size)
	}
}

// Doom makes its EXEC fail. It may be nil.
func (tx *Transaction) Doom() {
	if tx != nil {
		tx.isDoomed = true
	}
}

// Cross makes its EXEC fail with CROSSSHARD, and reports whether that is news.
func (tx *Transaction) Cross() bool {
	isFirst := !tx.hasCrossed
	tx.hasCrossed = true
	return isFirst
}

// HasCrossed reports whether Cross was called.
func (tx *Transaction) HasCrossed() bool { return tx.hasCrossed }

// CanRun reports whether nothing has made its EXEC fail so far. It may be nil.
func (tx *Transaction) CanRun() bool { return tx != nil && !tx.isDoomed && !tx.hasCrossed }

// Queued returns its commands.
func (tx *Transaction) Queued() []command.Request { return tx.queued }

// Selects reports whether one of them is SELECT. It may be nil.
func (tx *Transaction) Selects() bool { return tx != nil && tx.selects }
