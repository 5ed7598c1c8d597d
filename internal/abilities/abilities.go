// Package abilities is what a shard has said that it can do. Probes learn that off the loops, and
// the protocols' services act on it. It does no I/O, and its values are immutable.
package abilities

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/keyspec"
)

// Shard is the abilities of one shard. A zero field is not known.
type Shard struct {
	Version   Version
	Databases int
	// MaxBulk is the longest argument that it takes.
	MaxBulk int
	// Commands has only those that keyspec.Builtin lacks or has another arity for.
	Commands []keyspec.Command
	// Refusals has its error's text for each of the proxy's own commands that it denies or lacks.
	Refusals map[Command]string
	// HangsUp says that it closes a connection that sends a command it lacks, as twemproxy does.
	HangsUp bool
}

// A Command is one that the proxy sends to Redis for itself, and must know beforehand whether it can.
type Command string

// The commands.
const (
	Hello       Command = "HELLO"
	Info        Command = "INFO"
	Role        Command = "ROLE"
	ConfigGet   Command = "CONFIG GET"
	Commands    Command = "COMMAND"
	CommandInfo Command = "COMMAND INFO"
	Select      Command = "SELECT"
	Multi       Command = "MULTI"
	Exec        Command = "EXEC"
	Echo        Command = "ECHO"
	Unblock     Command = "CLIENT UNBLOCK"
	NoTouch     Command = "CLIENT NO-TOUCH"
	ScriptLoad  Command = "SCRIPT LOAD"
)

// Lacks reports whether the shard is known to refuse a command.
func (s *Shard) Lacks(c Command) bool { return s.Refusals[c] != "" }

// TakesTransactions reports whether it is not known to refuse either end of one.
func (s *Shard) TakesTransactions() bool { return !s.Lacks(Multi) && !s.Lacks(Exec) }

// A Probe checks one shard's health, and tells a Learner of its abilities. One goroutine uses it.
type Probe interface {
	// Check returns nil if the shard can serve. The timeout is for each of its round trips, of which
	// learning takes dozens.
	Check(ctx context.Context, timeout time.Duration) error
	Close()
}

// A Learner keeps the abilities of a pool's shards, by their names. Any goroutine may use it.
type Learner interface {
	Learn(shard string, has Shard)
	Forget(shard string)
}

// A Version is a server's version number.
type Version struct {
	text    string
	numbers [3]int
}

// ParseVersion reports whether the text starts with three numbers. Those that it lacks count as 0.
func ParseVersion(text string) (v Version, isWhole bool) {
	_, err := fmt.Sscanf(text, "%d.%d.%d", &v.numbers[0], &v.numbers[1], &v.numbers[2])
	v.text = text
	return v, err == nil
}

// String is the version as the server gave it.
func (v Version) String() string { return v.text }

// Numbers leaves out any suffix.
func (v Version) Numbers() string {
	return fmt.Sprintf("%d.%d.%d", v.numbers[0], v.numbers[1], v.numbers[2])
}

// AtLeast compares it with a release.
func (v Version) AtLeast(major, minor int) bool {
	return slices.Compare(v.numbers[:2], []int{major, minor}) >= 0
}

// IsBefore reports whether it is known to be older than a release.
func (v Version) IsBefore(major, minor int) bool { return v.text != "" && !v.AtLeast(major, minor) }

// LowestVersion returns the lowest that is known among some shards, or else the one that is assumed.
func LowestVersion(shards map[string]Shard, assumed string) (lowest Version) {
	for _, shard := range shards {
		if v := shard.Version; v.text != "" && (lowest.text == "" || slices.Compare(v.numbers[:], lowest.numbers[:]) < 0) {
			lowest = v
		}
	}
	if lowest.text == "" {
		lowest, _ = ParseVersion(assumed)
	}
	return lowest
}

// Lowest is min for limits that are zero when they are not known.
func Lowest(a, b int) int { return min(cmp.Or(a, b), cmp.Or(b, a)) }
