package redis

import (
	"fmt"
	"slices"
	"strconv"

	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// modeOf encodes what a link's replies depend on: the database and the protocol.
func modeOf(db int, version resp.Version) relay.Mode {
	return relay.Mode(db)<<1 | relay.Mode(version-resp.V2)
}

func (w *worker) Handshake(shard *topology.Shard, mode relay.Mode) []relay.Step {
	var steps []relay.Step
	add := func(args ...string) {
		steps = append(steps, relay.Step{Request: resp.Command(args...), Check: func(reply []byte) error {
			return checkGreeting(args[0], reply)
		}})
	}
	switch e := shard.Endpoint; {
	case e.User != "":
		add("AUTH", e.User, e.Password)
	case e.Password != "":
		add("AUTH", e.Password)
	}
	if mode&1 != 0 {
		add("HELLO", "3")
	}
	if db := mode >> 1; db != 0 {
		add("SELECT", strconv.FormatUint(uint64(db), 10))
	}
	add("PING")
	return steps
}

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
	return fmt.Errorf("it answered %s with: %.200s", command, reply.Text())
}
