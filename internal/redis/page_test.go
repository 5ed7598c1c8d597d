package redis

import (
	"bytes"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

const pageHead = `# Commands

<!-- Generated from internal/redis/rules.go by go generate. Do not edit. -->

This page lists the commands of Redis 7.0. Any other command that the shards report, from a
module or a newer version, is routed by the key specs that they give for it. One that has no
keys, or keys that its specs do not find, is refused. The proxy asks when it connects to a
shard, and every ten seconds after that.
`

var pageSections = []struct {
	route        route
	title, about string
}{
	{byKey, "Routed by key", "These go, unchanged, to the shard that owns their keys. If the keys live on several shards the reply is `CROSSSHARD`."},
	{split, "Split across shards", "Each shard gets its own keys. The command is atomic on each shard, and not between them."},
	{emulable, "Emulated across shards on request", "These are routed by key. With `cross_shard: emulate`, their keys may live on [several shards](compatibility.md#emulation)."},
	{blocking, "Blocking", "These wait for as long as they ask to, and hold up no other client."},
	{everyShard, "Covering every shard", "Unless a note says otherwise, these fail if any shard is down. In a pinned database, those about its keys go to its shard alone."},
	{transactional, "Transactions", "A transaction's keys must share a shard, unless it is [emulated](compatibility.md#emulation)."},
	{scripting, "Scripts and functions", "A script with no keys has [a rule of its own](compatibility.md#scripts)."},
	{messaging, "Publish and subscribe", "Each message arrives once, whichever shard it is published on."},
	{anyShard, "Answered by any shard", "These go to a shard that is up."},
	{local, "Answered by the proxy", "These are about the connection, or need no shard."},
	{refused, "Refused", "These get an error, and the connection stays open. [`allow`](configuration.md#allow) opens any that would not change a shared link."},
}

func TestTheCommandsPageMatchesTheTable(t *testing.T) {
	page := pageHead
	for _, section := range pageSections {
		byNote := map[string][]string{}
		for _, cmd := range newTable(nil, nil).all {
			if cmd.route == section.route && (cmd.subs == nil || cmd.Accepts(1)) {
				byNote[cmd.note] = append(byNote[cmd.note], "`"+strings.ToUpper(strings.ReplaceAll(cmd.Name, "|", " "))+"`")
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
	testenv.Generated(t, "../../docs/commands.md", []byte(page))
}

func TestEveryRuleIsForACommand(t *testing.T) {
	table := newTable(nil, nil)
	for name := range rules {
		cmd, parent := table.lookup(bytes.Split([]byte(name), []byte("|")))
		if cmd == nil && (parent == nil || !strings.HasSuffix(name, "|*")) {
			t.Errorf("there is no command %s", name)
		}
	}
}
