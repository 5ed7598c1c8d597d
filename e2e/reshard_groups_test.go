//go:build unix

package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

const (
	listsInGroup = 10
	// pushToLists adds to each list whose name starts with ARGV[1], and returns the shortest length.
	pushToLists = "local least = math.huge for i = 0, 9 do least = math.min(least, redis.call('RPUSH', ARGV[1]..':jobs'..i, 'x')) end return least"
)

// A scriptedGroup is lists that a script reaches without declaring them.
type scriptedGroup struct {
	name, caller string
	db           int
	declared     []string
	base         string
	length       int
}

// A groupMove takes groups of every kind from shard a to shard b.
type groupMove struct {
	*node
	two     []string
	groups  []*scriptedGroup
	pins    string   // with $ for the shard
	ballast []string // keeps a crawling sweep from ending
}

func startGroupMove(t *testing.T) *groupMove {
	m := &groupMove{two: addrsOf(startShards(t, 2))}
	moving := keysThatMove(t, m.two, 406)
	m.ballast = moving[6:]
	var pins []string
	for i, caller := range []string{"EVAL", "FCALL", "MULTI"} {
		tag, bare, prefix := "{"+moving[i]+"}", moving[3+i], fmt.Sprint("queue", i, ":")
		pins = append(pins, fmt.Sprintf("{prefix: '%s', shard: $}, {db: %d, shard: $}, {db: %d, shard: $}", prefix, 1+i, 4+i))
		for _, g := range []scriptedGroup{
			{name: "a tag", declared: []string{tag}, base: tag},
			{name: "a tag by its bare key", declared: []string{bare}, base: "{" + bare + "}"},
			{name: "a pinned prefix", declared: []string{prefix + "head"}, base: prefix},
			{name: "a pinned database", db: 1 + i, declared: []string{"head"}, base: "q"},
			{name: "a pinned database with no keys declared", db: 4 + i, base: "q"},
		} {
			g.caller, g.length = caller, 100
			m.groups = append(m.groups, &g)
		}
	}
	m.pins = "pins: [" + strings.Join(pins, ", ") + "]"
	m.node = startNode(t, m.two[:1], m.pinnedTo("a"))
	m.settings = m.settings[1:]

	c := m.dial()
	setEach(c, m.ballast, "v")
	library := "#!lua name=app\nredis.register_function('push', function(KEYS, ARGV) " + pushToLists + " end)"
	equal(t, "the library loaded", c.Do("FUNCTION", "LOAD", library).String(), "app")
	for _, g := range m.groups {
		c.Want(fmt.Sprint("SELECT ", g.db), "+OK")
		for _, list := range g.lists() {
			c.Want("RPUSH "+list+strings.Repeat(" x", g.length), fmt.Sprint(":", g.length))
		}
	}
	return m
}

func (g *scriptedGroup) lists() []string { return numberedKeys(g.base+":jobs", listsInGroup) }

func (m *groupMove) pinnedTo(shard string) string { return strings.ReplaceAll(m.pins, "$", shard) }

func (m *groupMove) forward(more ...string) {
	m.reload(m.two, m.pinnedTo("b"), migrateFrom(m.two[:1], append(more, m.pinnedTo("a"))...))
}

func (m *groupMove) back(more ...string) {
	m.reload(m.two[:1], m.pinnedTo("a"), migrateFrom(m.two, append(more, m.pinnedTo("b"))...))
}

func (m *groupMove) eachGroup(step string, test func(*testing.T, *testenv.Conn, *scriptedGroup)) {
	for _, g := range m.groups {
		m.t.Run(step+"/"+g.caller+" on "+g.name, func(t *testing.T) {
			c := testenv.Dial(t, m.addr)
			c.Want(fmt.Sprint("SELECT ", g.db), "+OK")
			test(t, c, g)
		})
	}
}

// push runs each group's script, which must find every list whole.
func (m *groupMove) push() {
	m.eachGroup("push", func(t *testing.T, c *testenv.Conn, g *scriptedGroup) {
		command := slices.Concat([]string{"EVAL", pushToLists, fmt.Sprint(len(g.declared))}, g.declared, []string{g.base})
		g.length++
		switch want := fmt.Sprint(":", g.length); g.caller {
		case "MULTI":
			c.Want("MULTI", "+OK")
			equal(t, "the script", c.Do(command...).String(), "QUEUED")
			c.Want("EXEC", "*1 "+want)
		case "FCALL":
			command[0], command[1] = "FCALL", "push"
			fallthrough
		default:
			equal(t, "the shortest list", testenv.Flat(c.Do(command...)), want)
		}
	})
}

// readOneList asks for a single key of each group, which must not split it.
func (m *groupMove) readOneList() {
	m.eachGroup("read", func(_ *testing.T, c *testenv.Conn, g *scriptedGroup) {
		c.Want("LLEN "+g.lists()[0], fmt.Sprint(":", g.length))
	})
}

func (m *groupMove) checkAtTheEnd() {
	m.awaitPhase("done")
	m.eachGroup("end", func(_ *testing.T, c *testenv.Conn, g *scriptedGroup) {
		for _, list := range g.lists() {
			c.Want("LLEN "+list, fmt.Sprint(":", g.length))
		}
	})
	equal(m.t, "conflicts", safetyAt(m.t, m.admin).Conflicts, 0)
}

func TestAScriptSeesAllOfItsGroupDuringAMove(t *testing.T) {
	m := startGroupMove(t)
	m.forward(crawling)
	m.push()
	m.forward()
	m.checkAtTheEnd()
}

func TestAScriptSeesAllOfItsGroupDuringARollback(t *testing.T) {
	m := startGroupMove(t)
	m.forward(crawling)
	m.readOneList()
	wantEach(t, m.dial(), m.ballast[:200], "v")
	m.back(crawling)
	m.push()
	m.back()
	m.checkAtTheEnd()
}

func TestAScriptSeesAllOfItsGroupAfterTheProxyRestartsInMidMove(t *testing.T) {
	m := startGroupMove(t)
	m.forward(crawling)
	all := m.groups
	m.groups = all[:len(all)/2] // so that the restart finds groups on both sides
	m.readOneList()
	m.groups = all
	m.Kill()
	m.restart()
	m.push()
	m.forward()
	m.checkAtTheEnd()
}

func TestSortFindsTheKeysOfItsPatternsDuringAMove(t *testing.T) {
	g := startGrowth(t, testenv.StartRedis(t), testenv.StartRedis(t))
	c, keys := g.dial(), keysThatMove(t, g.two, 200)
	setEach(c, keys[1:], "v")
	tagged := strings.NewReplacer("#", "{"+keys[0]+"}").Replace
	dialogue(t, c, tagged(`
		RPUSH #ids 1 2 3 → :3
		MSET #weight1 30 #weight2 10 #weight3 20 #name1 x #name2 y #name3 z → +OK`))
	g.forward(crawling)
	c.Want(tagged("SORT #ids BY #weight* GET #name*"), "*3 $1 y $1 z $1 x")
}
