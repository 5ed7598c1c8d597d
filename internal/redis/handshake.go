package redis

import (
	"slices"
	"strconv"

	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A mode encodes what a link's replies depend on: the database and the protocol.
const (
	resp3Mode relay.Mode = 1 << iota
	// subscriberMode is RESP2 in which messages are pushes and confirmations are replies.
	subscriberMode
	dbShift = iota
)

var commandPing = resp.Command("PING")

func modeOf(db int, version resp.Version) relay.Mode {
	return relay.Mode(db)<<dbShift | relay.Mode(version-resp.V2)
}

// mustSucceed is a step whose failure makes its link useless.
func mustSucceed(args ...string) relay.Step {
	return relay.Step{Request: resp.Command(args...), Check: func(reply []byte) error { return checkGreeting(args[0], reply) }}
}

func loginSteps(target topology.Target) []relay.Step {
	switch {
	case target.User != "":
		return []relay.Step{mustSucceed("AUTH", target.User, target.Password)}
	case target.Password != "":
		return []relay.Step{mustSucceed("AUTH", target.Password)}
	}
	return nil
}

func (w *worker) Handshake(shard *topology.Shard, target topology.Target, mode relay.Mode) []relay.Step {
	steps := loginSteps(target)
	if w.Permit != nil {
		steps = append(steps, mustSucceed("CLIENT", "SETNAME", w.Permit.LinkName))
	}
	if shard.Master != "" {
		steps = append(steps, relay.Step{Request: resp.Command("ROLE"), Check: func(reply []byte) error { return checkRole(shard, reply) }})
	}
	return append(append(steps, w.Switch(0, mode)...), mustSucceed("PING"))
}

func (w *worker) Switch(from, to relay.Mode) (steps []relay.Step) {
	if from&resp3Mode != to&resp3Mode {
		steps = append(steps, mustSucceed("HELLO", strconv.Itoa(2+int(to&resp3Mode))))
	}
	if from>>dbShift != to>>dbShift {
		steps = append(steps, mustSucceed("SELECT", strconv.Itoa(int(to>>dbShift))))
	}
	return steps
}

func (w *worker) Ping() []byte { return commandPing }

// passingStates are answers to PING from a server that is there and has let us
// in. Clients know these errors, so they get them from the shard itself.
var passingStates = []string{"LOADING", "BUSY", "MASTERDOWN", "MISCONF", "NOPERM"}

func checkGreeting(command string, reply resp.Value) error {
	switch {
	case !reply.IsError(), command == "PING" && slices.ContainsFunc(passingStates, reply.HasCode):
		return nil
	case command == "AUTH" && !reply.HasCode("WRONGPASS"):
		// A server that lacks the command quotes its arguments back.
		return errLoginRefused
	}
	return refusal(command, reply)
}
