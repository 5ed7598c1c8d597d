package redis

import (
	"slices"
	"strings"

	"github.com/ringproxy/ringproxy/internal/keyspec"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// maxCommands bounds the table, and with it the values of the command label.
const maxCommands = 4096

// A command is what a server says about a command, and the proxy's rule for it.
type command struct {
	keyspec.Command
	rule
	id       int
	fixedKey int
	subs     *index
	// reported is set if only the shards, not the built-in table, know the command.
	reported bool
	// allowed is set if it would be refused but for the pool's allow list.
	allowed bool
	// harmless is set if a read-only user may run it, and replicable if a replica may.
	harmless, replicable bool
	redacted             []byte // see redaction
}

// A table holds every command that a pool knows. It is immutable.
type table struct {
	all []*command
	top index
}

// ownCommands are answered by the proxy though Redis 7.0 lacks them.
var ownCommands = []keyspec.Command{{Name: "client|setinfo", Arity: 4}}

// newTable extends the built-in commands with those that shards have reported.
func newTable(reported []keyspec.Command, allow allowList) *table {
	t := &table{}
	byName := map[string]*command{}
	for _, spec := range slices.Concat(keyspec.Builtin, ownCommands, reported) {
		if known := byName[spec.Name]; known != nil {
			known.widen(spec.Arity)
			continue
		}
		parentName, subName, isSub := strings.Cut(spec.Name, "|")
		parent := byName[parentName]
		if len(t.all) == maxCommands || isSub && parent == nil {
			continue
		}
		cmd := &command{Command: spec, rule: ruleFor(&spec), id: len(t.all), fixedKey: spec.FixedKey()}
		cmd.reported = cmd.id >= len(keyspec.Builtin)+len(ownCommands)
		if cmd.keys != nil {
			cmd.fixedKey = 0
		}
		if allow.allows(spec.Name) {
			cmd.open()
		}
		cmd.harmless, cmd.redacted = cmd.isHarmless(), cmd.redaction()
		// A cursor is good on one server only.
		cmd.replicable = spec.Flags&keyspec.ReadOnly != 0 && cmd.route <= emulable && !strings.HasSuffix(spec.Name, "scan")
		t.all, byName[spec.Name] = append(t.all, cmd), cmd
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
func (c *command) widen(arity int) {
	if c.Arity > 0 && (arity > c.Arity || arity < 0) && len(c.Keys) > 0 {
		c.Arity = -c.Arity
	}
}

// lookup finds the command or subcommand that args name. If it finds only a
// command that has subcommands, it returns that as the parent.
func (t *table) lookup(args [][]byte) (cmd, parent *command) {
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
	cmd  *command
}

func hashName(name []byte) (h uint32) {
	for _, c := range name {
		h = h*31 + uint32(c|0x20)
	}
	return h
}

func (x *index) add(name string, cmd *command) {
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

func (x *index) find(name []byte) *command {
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
