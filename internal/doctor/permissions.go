package doctor

import (
	"slices"
	"strings"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A feature is a part of the table of permissions in docs/compatibility.md.
type feature struct {
	// commands are tried with these arguments, in which k is a key. None is run.
	commands []string
	cost     string
	// isNeeded is nil for a feature that no pool's settings call for.
	isNeeded func(config.Pool) bool
}

const noResharding = "a resharding is refused, unless the server lacks the command altogether"

var features = []feature{
	{[]string{"GET k"}, "clients cannot read", func(config.Pool) bool { return true }},
	{[]string{"SET k v", "DEL k"}, "clients' writes fail", func(p config.Pool) bool {
		return len(p.Users) == 0 || slices.ContainsFunc(p.Users, func(u config.User) bool { return !u.ReadOnly })
	}},
	{[]string{"EVAL s 0", "DUMP k", "PTTL k", "RESTORE k 0 v", "UNLINK k"}, "emulated commands fail", func(p config.Pool) bool { return p.CrossShard == config.Emulate }},
	{[]string{"INFO", "SCAN 0", "EXISTS k", "DUMP k", "PTTL k", "RESTORE k 0 v", "UNLINK k", "EVAL s 0", "FUNCTION LIST", "WAIT 0 0", "TYPE k", "RENAME k k"},
		noResharding, func(p config.Pool) bool { return p.MigrateFrom != nil || p.Reshard == config.Auto }},
	{[]string{"INFO", "SCAN 0", "UNLINK k", "FLUSHALL"}, "it cannot be ejected", func(p config.Pool) bool { return p.EjectAfter > 0 }},
	{[]string{"MULTI"}, "transactions fail, and no other permission could be tried", nil},
	{[]string{"EVAL s 0"}, "scripts fail", nil},
	{[]string{"SCRIPT LOAD s"}, "each EVALSHA is sent with its text", nil},
	{[]string{"CLIENT ID", "CLIENT UNBLOCK 0"}, "a blocked pop waits in turns, and loses its place in the queue", nil},
	{[]string{"CLIENT TRACKING OFF"}, "client-side caching fails, and a pop over several shards polls", nil},
	{[]string{"CONFIG GET x", "COMMAND COUNT"}, "the proxy has to assume its limits and commands", nil},
	{[]string{"INFO"}, "a subscriber is disconnected whenever a link is lost", nil},
}

// trialKey is under the proxy's own prefix, as emulation and resharding need.
const trialKey = topology.BorrowedPrefix + "doctor"

func withKey(command string) string {
	words := strings.Fields(command)
	for i, word := range words {
		if word == "k" {
			words[i] = trialKey
		}
	}
	return strings.Join(words, " ")
}

func trials() (commands []string) {
	for _, f := range features {
		for _, command := range f.commands {
			if command != "MULTI" && !slices.Contains(commands, withKey(command)) {
				commands = append(commands, withKey(command))
			}
		}
	}
	return commands
}

func nameOf(command string) string {
	return strings.Join(slices.DeleteFunc(strings.Fields(command), func(word string) bool { return len(word) == 1 || word == "OFF" }), " ")
}

func (e *exam) checkPermissions() {
	for _, shard := range e.routed.Shards {
		for _, f := range features {
			var denied, lacking []string
			for _, command := range f.commands {
				switch e.facts[shard].Denied[withKey(command)] {
				case "":
				case "NOPERM":
					denied = append(denied, nameOf(command))
				default:
					lacking = append(lacking, nameOf(command))
				}
			}
			level := Note
			if f.isNeeded != nil && f.isNeeded(e.layout.Config) {
				level = Problem
			}
			if denied != nil {
				grant := " +" + strings.ReplaceAll(strings.ToLower(strings.Join(denied, ",")), " ", "|")
				e.find(level, "permissions", shard, "it denies "+strings.Join(denied, ", ")+", so "+f.cost, "give the proxy's user"+strings.ReplaceAll(grant, ",", " +"))
			}
			if f.cost == noResharding { // which has other ways on such a server
				level = Note
			}
			if lacking != nil {
				e.find(level, "permissions", shard, "it lacks or has renamed "+strings.Join(lacking, ", ")+", so "+f.cost, "")
			}
		}
	}
}
