// Package rights says what a confined user may send and see. It knows nothing of sessions, and does no
// I/O. A Rights is immutable, and a nil one allows everything.
//
// What it cannot enforce it refuses. A script can name any key and run any command, so such a user has none.
package rights

import (
	"bytes"
	"slices"
	"strings"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/keyspec"
	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// The errors, as Redis 7.0 words them.
const (
	errKey     = "NOPERM this user has no permissions to access one of the keys used as arguments"
	errChannel = "NOPERM this user has no permissions to access one of the channels used as arguments"
)

// These show or destroy what is not the user's own.
var (
	aboutOthersKeys     = []string{"randomkey", "flushdb", "flushall", "swapdb"}
	aboutOthersChannels = []string{"pubsub|channels", "pubsub|shardchannels"} // whose names can hold keys too
	aboutOthersClients  = []string{"monitor", "slowlog|get", "slowlog|reset", "client|kill", "client|unblock"}
)

// Rights are one user's.
type Rights struct {
	keys, channels patterns
	commands       []string
	categories     keyspec.Categories
}

// patterns are nil if there is no limit.
type patterns []string

func patternsOf(list *[]string) patterns {
	if list == nil || slices.Contains(*list, "*") {
		return nil
	}
	return append(patterns{}, *list...)
}

func (all patterns) match(text []byte) bool {
	return all == nil || slices.ContainsFunc(all, func(pattern string) bool { return match(pattern, text) })
}

// matchAllFrom reports whether one takes whatever starts so.
func (all patterns) matchAllFrom(start []byte) bool {
	return all == nil || slices.ContainsFunc(all, func(pattern string) bool {
		literal := literalStart([]byte(pattern))
		return pattern[len(literal):] == "*" && bytes.HasPrefix(start, literal)
	})
}

// Of returns nil for a user who is not confined.
func Of(u config.User) *Rights {
	r := &Rights{keys: patternsOf(u.Keys), channels: patternsOf(u.Channels)}
	if u.Deny != nil {
		r.commands = *u.Deny
	}
	for _, name := range r.commands {
		r.categories |= keyspec.Category(name)
	}
	if r.keys == nil && r.channels == nil && len(r.commands) == 0 {
		return nil
	}
	return r
}

// Equal reports whether they allow the same.
func (r *Rights) Equal(other *Rights) bool {
	same := func(a, b patterns) bool { return slices.Equal(a, b) && (a == nil) == (b == nil) }
	return r == other || r != nil && other != nil && same(r.keys, other.keys) && same(r.channels, other.channels) && slices.Equal(r.commands, other.commands)
}

// NoCommand is the error for a command that a user may not run.
func NoCommand(cmd *command.Command) string {
	return "NOPERM this user has no permissions to run the '" + cmd.Name + "' command"
}

// Check returns the error for a request, or "" if the user may send it. Scratch is for the keys' positions.
func (r *Rights) Check(cmd *command.Command, args [][]byte, scratch []int) string {
	switch {
	case r.denies(cmd):
		return NoCommand(cmd)
	case cmd.Route == command.Messaging:
		return r.checkChannels(cmd, args)
	case r.keys == nil || len(cmd.Keys) == 0:
		return ""
	}
	keys, ok := cmd.FindKeys(scratch, args)
	if !ok || slices.ContainsFunc(keys.At, func(at int) bool { return !r.Sees(args[at]) }) ||
		slices.ContainsFunc(keys.Patterns, func(start []byte) bool { return !r.keys.matchAllFrom(start) || mayStartOwnKey(start) }) {
		return errKey
	}
	return ""
}

// mayStartOwnKey reports whether one of the proxy's copies or records could start so.
func mayStartOwnKey(start []byte) bool {
	return topology.IsOwnKey(start) ||
		slices.ContainsFunc([]string{topology.BorrowedPrefix, topology.MigrationPrefix}, func(own string) bool { return strings.HasPrefix(own, string(start)) })
}

func (r *Rights) denies(cmd *command.Command) bool {
	parent, _, _ := strings.Cut(cmd.Name, "|")
	isListed := func(names []string) bool { return slices.Contains(names, cmd.Name) }
	switch {
	case isListed(r.commands) || slices.Contains(r.commands, parent) || cmd.Categories&r.categories != 0:
		return true
	case r.categories != 0 && cmd.Categories == 0:
		return true
	case cmd.Route == command.Scripting || cmd.HasUndeclaredKeys:
		return true
	case !r.SharesPool():
		return false
	}
	return cmd.IsOpened || parent == "function" || isListed(aboutOthersClients) || isListed(aboutOthersChannels) ||
		r.keys != nil && isListed(aboutOthersKeys)
}

func (r *Rights) checkChannels(cmd *command.Command, args [][]byte) string {
	var names [][]byte
	allows := r.channels.match
	switch cmd.Name {
	case "publish", "spublish":
		names = args[1:2]
	case "subscribe", "ssubscribe":
		names = args[1:]
	case "pubsub|numsub", "pubsub|shardnumsub":
		names = args[2:]
	case "psubscribe":
		names, allows = args[1:], func(pattern []byte) bool {
			return slices.Contains(r.channels, string(pattern)) || r.channels.matchAllFrom(literalStart(pattern))
		}
	}
	if slices.ContainsFunc(names, func(name []byte) bool { return !allows(name) }) {
		return errChannel
	}
	return ""
}

// SharesPool reports whether some of the pool's keys or channels are not the user's.
func (r *Rights) SharesPool() bool { return r != nil && (r.keys != nil || r.channels != nil) }

// HidesKeys reports whether there are any that Sees is false for.
func (r *Rights) HidesKeys() bool { return r != nil && r.keys != nil }

// Sees reports whether a key's name may be shown to the user. The proxy's own keys hold copies of
// anyone's, so no pattern gives them.
func (r *Rights) Sees(key []byte) bool {
	return !r.HidesKeys() || r.keys.match(key) && !topology.IsOwnKey(key)
}

// Hears reports whether a message may be given to the user. A keyspace event has its key in one of the two.
func (r *Rights) Hears(channel, payload []byte) bool {
	_, rest, _ := bytes.Cut(channel, []byte("__:"))
	switch {
	case !r.channels.match(channel):
		return false
	case bytes.HasPrefix(channel, []byte("__keyspace@")):
		return r.Sees(rest)
	case bytes.HasPrefix(channel, []byte("__keyevent@")):
		return r.Sees(payload)
	}
	// Later servers have further kinds of event, which put the key elsewhere.
	return r.keys == nil || !bytes.HasPrefix(channel, []byte("__subkey"))
}
