package handshake

import (
	"errors"
	"slices"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/ringproxy/ringproxy/internal/abilities"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// ListInHashOrder has a server list the subcommands of CLUSTER in the order of a hash table. Each process
// seeds its hashes afresh, so the order tells processes apart where INFO is denied. The table is still
// growing when a server starts, and each of the lookups before takes that a step further.
var ListInHashOrder = slices.Concat([]string{"COMMAND", "INFO"}, slices.Repeat([]string{"cluster|-"}, lookups), []string{"cluster"})

const (
	lookups = 32
	// subcommandsAt is their place in a command's description.
	subcommandsAt = 9
	// Only the order of so many, the last by name, is used. Those went straight into the grown table. The
	// others can still change places, since a server that is saving stops growing it.
	telling = 11
)

// AskID returns the command whose reply ReadID takes, or nil if the shard has none.
func AskID(has *abilities.Shard) []string {
	switch {
	case !has.Lacks(abilities.Info):
		return []string{"INFO", "server"}
	case !has.Lacks(abilities.CommandInfo):
		return ListInHashOrder
	}
	return nil
}

// ReadID returns 0 if the reply does not tell.
func ReadID(reply resp.Value) topology.ServerID {
	var names []string
	for subcommand := range reply.At(lookups).At(subcommandsAt).All() {
		names = append(names, subcommand.At(0).String())
	}
	if len(names) > telling {
		first := slices.Sorted(slices.Values(names))[len(names)-telling]
		names = slices.DeleteFunc(names, func(name string) bool { return name < first })
		return topology.ServerID(xxhash.Sum64String(strings.Join(names, " ")) | 1)
	}
	if runID := InfoField("\n"+reply.String(), "run_id"); runID != "" {
		return topology.ServerID(xxhash.Sum64String(runID) &^ 1)
	}
	return 0
}

// AskRole returns the command whose reply ReadRole takes, or nil if the shard has none. Only INFO
// says whether a replica that is cut off has data.
func AskRole(shard *topology.Shard, has *abilities.Shard) []string {
	switch {
	case !has.Lacks(abilities.Info) && (shard.IsReplica() || has.Lacks(abilities.Role)):
		return []string{"INFO", "replication"}
	case !has.Lacks(abilities.Role):
		return []string{"ROLE"}
	case !has.Lacks(abilities.Hello):
		return []string{"HELLO", "2"}
	}
	return nil
}

// A Role is a server's place in replication. The zero Role is that of a server that will not tell.
type Role struct {
	IsReplica, IsCutOff bool
	// MayBeEmpty says that it is cut off, and has not shown that it ever had a master's data.
	MayBeEmpty bool
}

// ReadRole reads the reply to any of AskRole's commands.
func ReadRole(reply resp.Value) Role {
	info := "\n" + reply.String()
	isEmpty := func(offset string) bool { n, _ := strconv.Atoi(InfoField(info, offset)); return n <= 1 }
	switch role, first := InfoField(info, "role"), reply.At(0).String(); {
	case role == "slave" && InfoField(info, "master_link_status") != "up":
		return Role{IsReplica: true, IsCutOff: true, MayBeEmpty: isEmpty("slave_repl_offset")}
	case role == "master":
		return Role{IsCutOff: true, MayBeEmpty: isEmpty("master_repl_offset")}
	case first == "slave" && reply.At(3).String() != "connected":
		return Role{IsReplica: true, IsCutOff: true, MayBeEmpty: true}
	case role == "slave" || first == "slave" || reply.Get("role").String() == "replica":
		return Role{IsReplica: true}
	case first == "master" || reply.Get("role").String() == "master":
		return Role{IsCutOff: true, MayBeEmpty: true}
	}
	return Role{}
}

var (
	errDemoted      = errors.New("it is a replica now")
	errNotFollowing = errors.New("it is not following its master")
)

// Check is for a shard whose address comes from Sentinels or a Cluster. A server that will not tell is taken at
// their word.
func (r Role) Check(shard *topology.Shard) error {
	switch {
	case !shard.IsReplica() && r.IsReplica:
		return errDemoted
	case shard.IsReplica() && r.MayBeEmpty:
		return errNotFollowing
	}
	return nil
}

// Server describes the server that has the role and an id.
func (r Role) Server(id topology.ServerID) topology.Server {
	return topology.Server{ID: id, IsReplica: r.IsReplica, IsCutOff: r.IsCutOff}
}
