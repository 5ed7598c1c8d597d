package redis

import (
	"slices"
	"strings"

	"github.com/ringproxy/ringproxy/internal/resp"
)

// An allowList names commands as the table does.
type allowList []string

// allows reports whether the operator has listed the command or its parent.
func (l allowList) allows(name string) bool {
	parent, _, _ := strings.Cut(name, "|")
	return slices.Contains(l, name) || slices.Contains(l, parent)
}

// open gives a refused command the rule that it has once it is allowed.
func (c *command) open() {
	switch {
	case c.route != refused || c.sealed:
	case len(c.Keys) > 0:
		c.rule = forwarded.withKeys(c.keys, "")
	default:
		c.rule, c.allowed = everywhere((*request).passOn, ""), true
	}
}

// keyedDebug lists the forms of DEBUG whose one further argument is a key.
var keyedDebug = []string{"object", "digest-value", "sdslen", "listpack", "quicklist", "htstats-key"}

func (r *request) passOn() {
	is := func(word string) bool { return resp.Is(r.args[1], word) }
	switch {
	case r.cmd.Name == "debug" && len(r.args) == 3 && slices.ContainsFunc(keyedDebug, is):
		r.sendTo(r.locate(r.args[2]))
	case r.cmd.Name == "swapdb" && r.client.Layout.HasDatabasePins():
		r.refuseBecause("pins put the databases on different shards")
	case r.cmd.reported:
		r.ask(r.dbShards(), (*fanout).mergeAllowed)
	default:
		r.ask(r.allShards(), (*fanout).mergeAllowed)
	}
}

// mergeAllowed gives the reply that all shards agree on, or else each one's by name.
func (f *fanout) mergeAllowed() {
	if f.firstDissent() < 0 {
		f.call.Finish(f.parts[0].reply)
		return
	}
	out := f.version.AppendMap(f.w.out, len(f.parts))
	for _, p := range f.parts {
		out = append(resp.AppendBulk(out, f.shardName(p)), p.reply...)
	}
	f.w.finish(f.call, out)
}
