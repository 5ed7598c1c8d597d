package command

import (
	"bytes"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/keyspec"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

const pageHead = `# Commands

<!-- Generated from internal/redis/command/commands.go by go generate. Do not edit. -->

This page lists the commands of Redis 7.0, and the later ones that need special handling. The proxy asks each shard for
its commands when it connects, and every ten seconds after that. Any further command, from a module or a newer version, is
routed by the key specs that the shards give for it. It is refused if it has no keys, or keys that its specs do not find.
Some commands of [Redis's own modules](compatibility.md#modules) declare too few keys, and the proxy corrects those.
`

var pageSections = []struct {
	route        Route
	title, about string
}{
	{ByKey, "Routed by key", "These go, unchanged, to the shard that owns their keys. If the keys live on several shards the reply is `CROSSSHARD`."},
	{Split, "Split across shards", "Each shard gets its own keys. The command is atomic on each shard, and not between them."},
	{Emulable, "Emulated across shards on request", "These are routed by key. With `cross_shard: emulate`, their keys may live on [several shards](compatibility.md#emulation)."},
	{Blocking, "Blocking", "These wait for as long as they ask to, and hold up no other client."},
	{EveryShard, "Covering every shard", "Unless a note says otherwise, these fail if any shard is down. In a pinned database, those about its keys go to its shard alone."},
	{Transactional, "Transactions", "A transaction's keys must share a shard, unless it is [emulated](compatibility.md#emulation)."},
	{Scripting, "Scripts and functions", "A script with no keys has [a rule of its own](compatibility.md#scripts)."},
	{Messaging, "Publish and subscribe", "Each message arrives once, whichever shard it is published on."},
	{AnyShard, "Answered by any shard", "These go to a shard that is up."},
	{Local, "Answered by the proxy", "These are about the connection, or need no shard."},
	{Refused, "Refused", "These get an error, and the connection stays open. [`allow`](configuration.md#allow) opens any that would not change a shared link."},
}

func TestTheCommandsPageMatchesTheTable(t *testing.T) {
	page := pageHead
	for _, section := range pageSections {
		byNote := map[string][]string{}
		for _, cmd := range NewTable(keyspec.Newer, nil).All {
			_, hasRule := rules[cmd.Name]
			if cmd.Route == section.route && (hasRule || !cmd.IsReported) && (cmd.subs == nil || cmd.Accepts(1)) {
				byNote[cmd.Note] = append(byNote[cmd.Note], "`"+strings.ToUpper(strings.ReplaceAll(cmd.Name, "|", " "))+"`")
			}
		}
		page += "\n## " + section.title + "\n\n" + section.about + "\n"
		if plain := byNote[""]; plain != nil {
			page += "\n" + strings.Join(plain, ", ") + "\n"
		}
		if delete(byNote, ""); len(byNote) > 0 {
			page += "\n| Commands | Note |\n|---|---|\n"
		}
		for _, note := range slices.SortedFunc(maps.Keys(byNote), func(a, b string) int { return strings.Compare(byNote[a][0], byNote[b][0]) }) {
			page += "| " + strings.Join(byNote[note], ", ") + " | " + strings.ToUpper(note[:1]) + strings.TrimSuffix(note[1:], ".") + ". |\n"
		}
	}
	testenv.Generated(t, "../../../docs/commands.md", []byte(page))
}

func TestEveryRuleIsForACommand(t *testing.T) {
	table := NewTable(keyspec.Newer, nil)
	for name := range rules {
		cmd, parent := table.Lookup(bytes.Split([]byte(name), []byte("|")))
		if cmd == nil && (parent == nil || !strings.HasSuffix(name, "|*")) {
			t.Errorf("there is no command %s", name)
		}
	}
}
