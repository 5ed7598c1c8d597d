// Package command is the table of Redis's commands: where each one's keys are, how it is routed,
// and how the shards' replies to it are merged. The entries are in commands.go.
//
// It knows nothing of clients or links, and does no I/O. A Table is immutable.
package command

import (
	"bytes"
	"slices"
	"strings"

	"github.com/ringproxy/ringproxy/internal/keyspec"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// maxCommands bounds the table, and with it the values of the command label.
const maxCommands = 4096

// A Command is what a server says about a command, and the proxy's rule for it.
type Command struct {
	keyspec.Command
	Rule
	// ID is its position in its table.
	ID int
	// OnlyKey is the position of its key, if it always has just one.
	OnlyKey int
	// IsReported is set if only the shards, not the built-in table, know the command.
	IsReported bool
	// IsOpened is set if it would be refused but for the pool's allow list, and IsAllowed if it then has no key to go by.
	IsOpened, IsAllowed bool
	// IsRepeatable is set if it only reads, and the same data always give the same reply.
	IsRepeatable bool
	// IsAdvised is set if its keys could need a setting to be used together. Scripts and transactions are counted apart.
	IsAdvised bool
	// CoversNodes is set if it goes to a Cluster's nodes, and cannot do without one.
	CoversNodes bool
	// ForReadOnlyUsers and Replicas say who may run it.
	ForReadOnlyUsers bool
	Replicas         ReplicaUse
	// Redacted stands for it in the slow log if its arguments may hold a password.
	Redacted []byte

	subs *index
}

// A Table holds every command that a pool knows.
type Table struct {
	All []*Command // by ID
	top index
}

// A Request is a command with its arguments.
type Request struct {
	Command *Command
	resp.Request
}

// Keep copies a request that has parsed, so that it can run later.
func Keep(cmd *Command, wire []byte, args int) Request {
	kept := Request{Command: cmd}
	kept.Args = make([][]byte, 0, args)
	_, _ = new(resp.Parser).Parse(bytes.Clone(wire), resp.MaxBulk, &kept.Request)
	return kept
}

// ownCommands are answered by the proxy though Redis 7.0 lacks them.
var ownCommands = []keyspec.Command{{Name: "client|setinfo", Arity: 4, Categories: keyspec.Category("@all") | keyspec.Category("@connection")}}

// NewTable extends the built-in commands with those that shards have reported.
func NewTable(reported []keyspec.Command, allow AllowList) *Table {
	t := &Table{}
	byName := map[string]*Command{}
	for _, spec := range slices.Concat(keyspec.Builtin, ownCommands, reported) {
		spec = keyspec.Corrected(spec)
		if known := byName[spec.Name]; known != nil {
			known.widen(spec.Arity)
			continue
		}
		parentName, subName, isSub := strings.Cut(spec.Name, "|")
		parent := byName[parentName]
		if len(t.All) == maxCommands || isSub && parent == nil {
			continue
		}
		cmd := &Command{Command: spec, Rule: ruleFor(&spec), ID: len(t.All), OnlyKey: spec.FixedKey()}
		cmd.IsReported = cmd.ID >= len(keyspec.Builtin)+len(ownCommands)
		if cmd.findKeys != nil {
			cmd.OnlyKey = 0
		}
		cmd.IsOpened = allow.Allows(spec.Name) && cmd.allow()
		cmd.ForReadOnlyUsers, cmd.Redacted, cmd.Replicas = !cmd.IsOpened && cmd.isForReadOnlyUsers(), cmd.redaction(), cmd.replicaUse()
		cmd.IsRepeatable = cmd.isRepeatable()
		cmd.IsAdvised = cmd.Handler == ForwardIfWhole || cmd.OnlyKey == 0 && len(cmd.Keys) > 0 && cmd.Across != WaitToPop &&
			(cmd.Route == ByKey || cmd.Route == Emulable || cmd.Route == Blocking)
		cmd.CoversNodes = cmd.NeedsEveryNode || cmd.Route == EveryShard && cmd.InTx == InMulti || cmd.Handler == "wait"
		t.All, byName[spec.Name] = append(t.All, cmd), cmd
		if !isSub {
			t.top.add(spec.Name, cmd)
			continue
		}
		if parent.subs == nil {
			parent.subs = new(index)
		}
		parent.subs.add(subName, cmd)
	}
	return t
}

// widen lets a forwarded command take the further arguments that a newer shard
// allows it, as ZRANK did in 7.2.
func (c *Command) widen(arity int) {
	if c.Arity > 0 && (arity > c.Arity || arity < 0) && len(c.Keys) > 0 {
		c.Arity = -c.Arity
	}
}

// Lookup finds the command or subcommand that args name. If it finds only a
// command that has subcommands, it returns that as the parent.
func (t *Table) Lookup(args [][]byte) (cmd, parent *Command) {
	cmd = t.top.find(args[0])
	if cmd == nil || cmd.subs == nil || len(args) == 1 {
		return cmd, nil
	}
	return cmd.subs.find(args[1]), cmd
}

// An index finds commands by name in any case, without a lower-case copy of the
// name. It is a hash table with linear probing, at most a quarter full.
type index struct {
	slots []indexSlot
	count int
}

type indexSlot struct {
	name string
	cmd  *Command
}

func hashName(name []byte) (h uint32) {
	for _, c := range name {
		h = h*31 + uint32(c|0x20)
	}
	return h
}

func (x *index) add(name string, cmd *Command) {
	if x.count*4 >= len(x.slots) {
		old := x.slots
		*x = index{slots: make([]indexSlot, max(8, 2*len(old)))}
		for _, slot := range old {
			if slot.cmd != nil {
				x.add(slot.name, slot.cmd)
			}
		}
	}
	*x.slot([]byte(name)) = indexSlot{name, cmd}
	x.count++
}

func (x *index) find(name []byte) *Command {
	if len(name) > keyspec.MaxName {
		return nil
	}
	return x.slot(name).cmd
}

// slot returns the slot that holds name, or the empty one where it would go.
func (x *index) slot(name []byte) *indexSlot {
	for i := hashName(name); ; i++ {
		slot := &x.slots[i&uint32(len(x.slots)-1)]
		if slot.cmd == nil || len(name) == len(slot.name) && resp.Is(name, slot.name) {
			return slot
		}
	}
}
