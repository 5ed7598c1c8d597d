package command

import (
	"slices"
	"strings"

	"github.com/ringproxy/ringproxy/internal/keyspec"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// An AllowList names, as the table does, the commands to pass on though they are refused by default.
type AllowList []string

// Allows reports whether the operator has listed the command or its parent.
func (l AllowList) Allows(name string) bool {
	parent, _, _ := strings.Cut(name, "|")
	return slices.Contains(l, name) || slices.Contains(l, parent)
}

// allow gives a refused command the rule that it has once it is allowed, and reports whether it did.
func (c *Command) allow() bool {
	switch {
	case c.Route != Refused || c.neverAllowed:
		return false
	case len(c.Keys) > 0:
		c.Rule = forwarded.withKeys(c.findKeys, "")
	default:
		c.Rule, c.IsAllowed = Rule{Route: EveryShard, Handler: PassOn}, true
	}
	return true
}

// alsoForReadOnlyUsers lists what a read-only user may run beside the commands that a server
// flags readonly and those about the client's own connection.
var alsoForReadOnlyUsers = []string{
	"info", "lastsave", "wait", "waitaof", "config|get", "eval_ro", "evalsha_ro", "fcall_ro", "script|load", "script|exists", "function|stats",
}

func (c *Command) isForReadOnlyUsers() bool {
	switch {
	case c.Flags&keyspec.Write != 0 || slices.Contains([]string{"client|kill", "client|unblock", "slowlog|reset", "monitor"}, c.Name):
		return false
	case c.Route == Messaging:
		return !strings.HasSuffix(c.Name, "publish")
	}
	return c.Flags&keyspec.ReadOnly != 0 || slices.Contains(alsoForReadOnlyUsers, c.Name) ||
		c.Route == Local || c.Route == AnyShard || c.Route == Transactional
}

// redaction returns what stands for a command whose arguments may hold a password, or nil.
func (c *Command) redaction() []byte {
	if c.Route != Refused && !c.IsAllowed && !slices.Contains([]string{"auth", "hello", "migrate"}, c.Name) {
		return nil
	}
	return resp.Command(append(strings.Split(c.Name, "|"), "(redacted)")...)
}

// replicaUse keeps a scan on the master while it can, since a change of server starts the scan again.
func (c *Command) replicaUse() ReplicaUse {
	switch {
	case c.Route == Scripting && strings.HasSuffix(c.Name, "_ro"):
		return ReplicaLast
	case c.Flags&keyspec.ReadOnly == 0 || c.IsAllowed || strings.HasSuffix(c.Name, "scandump"): // whose cursor cannot start again
		return NoReplica
	case c.Route <= Emulable && !strings.HasSuffix(c.Name, "scan"):
		return ReplicaFirst
	}
	return ReplicaLast
}
