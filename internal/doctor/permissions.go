package doctor

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/abilities"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A feature is a part of the table of permissions in docs/compatibility.md.
type feature struct {
	// commands are tried with these arguments, in which k is a key. None that could change anything is run.
	commands []string
	// ownKeys starts the proxy's keys that it needs. It is empty if it needs only the clients', which are not known.
	ownKeys string
	cost    string
	// isNeeded is false for a feature that the pool's settings do not call for.
	isNeeded bool
}

const noResharding = "a resharding is refused, unless the server lacks the command altogether"

func takesWrites(p config.Pool) bool {
	return len(p.Users) == 0 || slices.ContainsFunc(p.Users, func(u config.User) bool { return !u.ReadOnly })
}

// featuresOf starts with a command that does no harm on a server that runs it in place of queueing it.
func featuresOf(p config.Pool) []feature {
	all := []feature{
		{commands: []string{"GET k"}, cost: "clients cannot read", isNeeded: true},
		{commands: []string{"SET k v", "DEL k"}, cost: "clients' writes fail", isNeeded: takesWrites(p)},
		{
			commands: []string{"EVAL s 0", "DUMP k", "PTTL k", "RESTORE k 0 v", "UNLINK k"},
			ownKeys:  topology.BorrowedPrefix, cost: "emulated commands fail", isNeeded: p.CrossShard == config.Emulate,
		},
		{
			commands: []string{"INFO", "SCAN 0", "EXISTS k", "DUMP k", "PTTL k", "RESTORE k 0 v", "UNLINK k", "EVAL s 0", "FUNCTION LIST", "WAIT 0 0", "TYPE k", "RENAME k k"},
			ownKeys:  topology.MigrationPrefix, cost: noResharding, isNeeded: p.MigrateFrom != nil || p.Reshard == config.Auto,
		},
		{commands: []string{"INFO", "SCAN 0", "UNLINK k", "FLUSHALL"}, cost: "it cannot be ejected", isNeeded: p.EjectAfter > 0},
		{commands: []string{"MULTI"}, cost: "transactions fail, and no other permission could be tried"},
		{commands: []string{"EXEC"}, cost: "transactions fail"},
		{commands: []string{"EVAL s 0"}, cost: "scripts fail"},
		{commands: []string{"SCRIPT LOAD s"}, cost: "each EVALSHA is sent with its text"},
		{commands: []string{"CLIENT ID", "CLIENT UNBLOCK 0"}, cost: "a blocked pop waits in turns, and loses its place in the queue"},
		{commands: []string{"CLIENT TRACKING OFF"}, cost: "client-side caching fails, and a pop over several shards polls"},
		{commands: []string{"CONFIG GET x", "COMMAND COUNT"}, cost: "the proxy has to assume its limits and commands"},
		{commands: []string{"INFO"}, cost: "a subscriber is disconnected whenever a link is lost"},
	}
	if p.DB != 0 {
		all = append(all, feature{commands: []string{selectOf(p)}, cost: "clients cannot use the pool's db", isNeeded: true})
	}
	return all
}

func selectOf(p config.Pool) string { return fmt.Sprint("SELECT ", p.DB) }

// trial gives one of its commands a key.
func (f feature) trial(command string) string {
	words := strings.Fields(command)
	for i, word := range words {
		if word == "k" {
			words[i] = cmp.Or(f.ownKeys, topology.BorrowedPrefix) + "doctor"
		}
	}
	return strings.Join(words, " ")
}

// trials leaves out MULTI and EXEC, which are tried anyway.
func trials(p config.Pool) (commands []string) {
	for _, f := range featuresOf(p) {
		for _, command := range f.commands {
			if command != "MULTI" && command != "EXEC" && !slices.Contains(commands, f.trial(command)) {
				commands = append(commands, f.trial(command))
			}
		}
	}
	return commands
}

func nameOf(command string) string {
	return strings.Join(slices.DeleteFunc(strings.Fields(command), func(word string) bool { return len(word) == 1 || word == "OFF" || word[0] <= '9' }), " ")
}

func levelOf(isNeeded bool) Level {
	if isNeeded {
		return Problem
	}
	return Note
}

func (e *exam) checkPermissions() {
	features := featuresOf(e.layout.Config)
	for _, shard := range e.routed.Shards {
		facts := e.facts[shard]
		limitsKeys := slices.ContainsFunc(features, func(f feature) bool { return f.ownKeys == "" && f.refused(facts, abilities.KeyDenied) != nil })
		if facts.HasNoKeys {
			e.find(Problem, "permissions", shard, "it gives the proxy's user no keys, so clients cannot read or write", "give the proxy's user ~*")
		} else if limitsKeys {
			e.find(Note, "permissions", shard, "it gives the proxy's user only some keys, so clients get NOPERM for the others", "")
		}
		for _, f := range features {
			e.checkFeature(shard, f)
		}
	}
}

// refused names those of its commands that a server refuses for a reason.
func (f feature) refused(facts abilities.Facts, why abilities.Denial) (names []string) {
	for _, command := range f.commands {
		if facts.Denied[f.trial(command)] == why {
			names = append(names, nameOf(command))
		}
	}
	return names
}

func (e *exam) checkFeature(shard *topology.Shard, f feature) {
	facts, level := e.facts[shard], levelOf(f.isNeeded)
	if denied := f.refused(facts, abilities.CommandDenied); denied != nil {
		grant := " +" + strings.ReplaceAll(strings.ToLower(strings.Join(denied, ",")), " ", "|")
		e.find(level, "permissions", shard, "it denies "+strings.Join(denied, ", ")+", so "+f.cost, "give the proxy's user"+strings.ReplaceAll(grant, ",", " +"))
	}
	if f.ownKeys != "" && f.refused(facts, abilities.KeyDenied) != nil {
		cost, _, _ := strings.Cut(f.cost, ", unless")
		e.find(level, "permissions", shard, "it denies the keys "+f.ownKeys+"*, so "+cost, "give the proxy's user ~"+f.ownKeys+"*")
	}
	if lacking := f.refused(facts, abilities.Lacking); lacking != nil {
		level, remedy := Note, ""
		if f.isNeeded && f.cost != noResharding { // which has other ways on such a server
			level, remedy = Problem, "remove any rename-command from the server's file, or do without the setting that needs it"
		}
		e.find(level, "permissions", shard, "it lacks or has renamed "+strings.Join(lacking, ", ")+", so "+f.cost, remedy)
	}
}
