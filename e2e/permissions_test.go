//go:build unix

package e2e

import (
	"crypto/sha1"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/redis/handshake"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

// scenarios has what a client sends, for each feature in the table of docs/compatibility.md. A feature
// with none is at work in every pool. A step that starts with & is another client's, and serves the one
// before it. One that starts with ~ is answered by the proxy, which may be well when a shard is not.
// If one that starts with ! fails, the client gives up.
var scenarios = map[string]string{
	"Health checks": "", "Learning a shard's limits": "", "Noticing a migration": "",
	"Commands on keys": `GET {@a}text; INCR {@b}n; MGET {@a}text {@b}text; MSET {@a}new 1 {@b}new 2; DEL {@a}new {@b}new
		KEYS {@b}text; HSCAN {@a}hash 0; RANDOMKEY`,
	"RESP3 and databases": `HELLO 3; HGETALL {@a}hash; ~SELECT 1; GET {@b}text; ~HELLO 2; HGETALL {@a}none`,
	"Transactions":        `MULTI; GET {@a}text; !EXEC; !WATCH {@b}text; MULTI; INCR {@b}counter; EXEC; WATCH {@b}text; GET {@b}text`,
	"Scripts": `!EVAL return(redis.call('get',KEYS[1])) 1 {@b}text; EVALSHA 6c6fd8ae8ad8e4b4f4f7a1c3f0a5b0e1d2c3b4a5 1 {@b}text
		EVALSHA $sha 1 {@b}text; EVAL return(redis.call('incr',KEYS[1])) 1 {@a}n; EVAL error('x') 1 {@a}n; GET {@a}text`,
	"Blocking at one shard": `BLPOP {@a}list 1; BLPOP {@a}none 0.01; XREAD BLOCK 10 STREAMS {@b}stream $; BLPOP {@a}text 1
		BLPOP {@b}later 0; &RPUSH {@b}later x; XREAD BLOCK 0 STREAMS {@b}stream $; &XADD {@b}stream 2-0 f v`,
	"Blocking over several shards": `BRPOP {@a}none {@b}list 1; BZPOPMIN {@b}none {@a}zset 1; BLPOP {@a}none {@b}none 0.01
		BLPOP {@a}none {@b}text 1; BLPOP {@a}none {@b}jobs 0; &RPUSH {@b}jobs x`,
	"Putting back an element whose client has left": `BLPOP {@a}list 1`,
	"`WAIT` and `WAITAOF`":                          `INCR {@a}waited; WAIT 0 0; WAIT 1 10`,
	"Subscriptions":                                 `SUBSCRIBE news; &PUBLISH news x; PSUBSCRIBE n*; SSUBSCRIBE news`,
	"Client-side caching":                           `!HELLO 3; !CLIENT TRACKING ON; GET {@b}cached; &APPEND {@b}cached x; GET {@a}text`,
	emulated:                                        `SINTER {@a}set {@b}set; SINTERSTORE {@b}both {@a}set {@b}set; RENAME {@a}old {@b}renamed; MGET {@a}old {@b}renamed`,
}

const (
	emulated     = "Emulated commands"
	scenarioData = `SET {@a}text a; SET {@b}text b; SET {@a}old o; HSET {@a}hash f v; RPUSH {@a}list x x; RPUSH {@b}list y
		ZADD {@a}zset 1 z; XADD {@b}stream 1-0 f v; SADD {@a}set m n; SADD {@b}set m`
)

func stepsOf(scenario string) (steps []string) {
	for _, step := range strings.FieldsFunc(abc(scenario), func(r rune) bool { return r == ';' || r == '\n' }) {
		steps = append(steps, strings.TrimSpace(step))
	}
	return steps
}

// A feature is a row of the table. Its commands are written as in an ACL.
type feature struct{ needs, uses, errors []string }

func readFeatures(t *testing.T) map[string]feature {
	quoted := func(cell string) (names []string) {
		for _, m := range regexp.MustCompile("`([A-Z -]+)`").FindAllStringSubmatch(cell, -1) {
			names = append(names, strings.ReplaceAll(strings.ToLower(m[1]), " ", "|"))
		}
		return names
	}
	_, table, _ := strings.Cut(readFile(t, "../docs/compatibility.md"), "| What happens without them |\n|---|---|---|---|\n")
	table, _, _ = strings.Cut(table, "\n\n")
	features := map[string]feature{}
	for row := range strings.Lines(table) {
		cells := strings.Split(row, "|")
		features[strings.TrimSpace(cells[1])] = feature{quoted(cells[2]), quoted(cells[3]), quoted(cells[4])}
	}
	tested := append(slices.Collect(maps.Keys(scenarios)), ejection, resharding)
	equal(t, "the table's features", fmt.Sprintf("%q", slices.Sorted(maps.Keys(features))), fmt.Sprintf("%q", slices.Sorted(slices.Values(tested))))
	return features
}

// A shardState is what is wrong with a server.
type shardState struct {
	args []string
	// refused is the command that it denies or has renamed.
	refused  string
	isHidden bool
	// enter brings on a state that is not there from the start.
	enter        func(t *testing.T, server *testenv.Server)
	isBeforeLink bool
}

func shardStates(features map[string]feature) map[string]shardState {
	states := map[string]shardState{"well": {args: unrestricted}}
	for group, needed := range map[string]string{"@dangerous": "restore", "@admin": "", "client": ""} {
		states["denies "+group] = shardState{args: denying(group), refused: needed}
	}
	for _, f := range features {
		for _, command := range slices.Concat(f.needs, f.uses) {
			name, _, _ := strings.Cut(command, "|")
			if command != "client|no-touch" { // which Redis 7.0 lacks
				states["denies "+command] = shardState{args: denying(command), refused: command}
			}
			states["renames "+name] = shardState{args: append(denying("shutdown"), "--rename-command", name, "hidden-"+name), refused: name, isHidden: true}
		}
	}
	says := func(text string) func(*testing.T, *testenv.Server) {
		return func(t *testing.T, server *testenv.Server) { dialogue(t, dialAdmin(t, server), text) }
	}
	const cutOff = "REPLICAOF 127.0.0.1 1 → +OK"
	for name, enter := range map[string]func(*testing.T, *testenv.Server){
		"full":              says("CONFIG SET maxmemory 1 → +OK"),
		"read-only":         says(cutOff),
		"stale":             says("CONFIG SET replica-serve-stale-data no → +OK\n" + cutOff),
		"short of replicas": says("CONFIG SET min-replicas-to-write 1 → +OK"),
		"busy":              func(t *testing.T, s *testenv.Server) { makeBusy(t, dialAdmin(t, s), dialAdmin(t, s)) },
		"loading": func(t *testing.T, s *testenv.Server) {
			says("SELECT 9 → +OK\n"+bulkToLoad+" → +OK")(t, s)
			dialAdmin(t, s).Send("DEBUG RELOAD")
			awaitReply(t, dialAdmin(t, s), "GET k", "-LOADING")
		},
	} {
		args := append(denying("shutdown"), slowToLoad...)
		states["becomes "+name], states["is "+name] = shardState{args: args, enter: enter}, shardState{args: args, enter: enter, isBeforeLink: true}
	}
	return states
}

// administer runs a command on a server, under whatever name it has there.
func (s shardState) administer(admin *testenv.Conn, command string) resp.Value {
	words := strings.Fields(command)
	if s.isHidden && strings.EqualFold(words[0], s.refused) {
		words[0] = "hidden-" + words[0]
	}
	return admin.Do(words...)
}

// A stage is where a scenario is played: one server, or a proxy and its shards.
type stage struct {
	shardState
	addr   string
	admins []*testenv.Conn
	// blocked gives the number of blocked clients.
	blocked func() string
	// listed has the commands of the features so far, whose links may still be being tidied.
	listed []string
}

func (s *stage) asAnotherClient(t *testing.T, command string) {
	t.Helper()
	admin := s.admins[len(s.admins)-1]
	if strings.Contains(command, keyA) {
		admin = s.admins[0]
	}
	if reply := s.administer(admin, command); reply.IsError() {
		t.Fatalf("%s gave %q", command, reply)
	}
}

// play returns the gist of each step's reply, or "" for a step that has none.
func (s *stage) play(t *testing.T, steps []string) []string {
	c, gists, script := testenv.Dial(t, s.addr), make([]string, len(steps)), ""
	defer c.Close()
	for i, step := range steps {
		command := strings.TrimLeft(step, "&~!")
		waits := i+1 < len(steps) && steps[i+1][0] == '&' && slices.Contains(strings.Fields(step), "0")
		switch {
		case (waits || step[0] == '&') && s.enter != nil: // in which no other client could serve it
			continue
		case waits:
			c.Send(command)
			testenv.Eventually(t, step+" waits", func() bool { return s.blocked() == "1" })
			continue
		case step[0] == '&':
			s.asAnotherClient(t, command)
		default:
			if strings.HasPrefix(command, "EVAL ") {
				script = strings.Fields(command)[1]
			}
			c.Send(strings.ReplaceAll(command, "$sha", fmt.Sprintf("%x", sha1.Sum([]byte(script)))))
		}
		if gists[i] = gist(command, c.Reply()); step[0] == '!' && isError(gists[i]) {
			break
		}
	}
	return gists
}

func isError(gist string) bool { return strings.HasPrefix(gist, "-") }

// gist leaves out what two servers need not agree on.
func gist(step string, reply resp.Value) string {
	switch text := testenv.Flat(reply); {
	case reply.IsError():
		return strings.Fields(text)[0]
	case strings.HasPrefix(step, "HELLO") || step == "RANDOMKEY":
		return text[:1]
	default:
		return text
	}
}

func TestTheProxysOwnCommandsChangeNoAnswer(t *testing.T) {
	t.Parallel()
	features := readFeatures(t)
	delete(features, ejection)
	delete(features, resharding)
	aFewAtATime(t, shardStates(features), func(t *testing.T, state shardState) {
		direct, proxied := startStages(t, state)
		for _, name := range slices.Sorted(maps.Keys(features)) {
			steps := stepsOf(scenarios[name])
			compareFeature(t, name, features[name], state, steps, direct.play(t, steps), proxied.play(t, steps))
			checkOnlyListedCommandsWereSent(t, proxied, name, features)
		}
	})
}

func startStages(t *testing.T, state shardState) (direct, proxied *stage) {
	var servers []*testenv.Server
	direct, proxied = &stage{shardState: state}, &stage{shardState: state}
	for _, s := range []*stage{proxied, proxied, direct} {
		servers = append(servers, startSaving(t, append(slices.Clip(state.args), quickTimeouts...)...))
		s.admins = append(s.admins, dialAdmin(t, servers[len(servers)-1]))
	}
	for _, command := range stepsOf(scenarioData) {
		direct.asAnotherClient(t, command)
		proxied.asAnotherClient(t, command)
	}
	enter := func() {
		for _, server := range servers {
			state.enter(t, server)
		}
	}
	proxied.commandsSeen()
	if state.isBeforeLink {
		enter()
	}
	f := startAt(t, addrsOf(servers[:2]), emulate, "timeout: 1m")
	f.awaitMetric(2, "shard_up")
	watcher := f.dial()
	if state.enter != nil && !state.isBeforeLink {
		dialogue(t, watcher, "MGET @a @b → *2 ...")
		enter()
	}
	direct.addr, proxied.addr = servers[2].Addr, f.addr
	direct.blocked = func() string {
		return handshake.InfoField(state.administer(direct.admins[0], "INFO clients").String(), "blocked_clients")
	}
	proxied.blocked = func() string { return infoField(watcher, "blocked_clients") }
	return direct, proxied
}

func compareFeature(t *testing.T, name string, f feature, state shardState, steps, want, got []string) {
	t.Helper()
	for i := range steps {
		switch {
		case got[i] == want[i] || got[i] == "+QUEUED" || steps[i][0] == '~' && isError(want[i]):
			continue
		case slices.Contains(f.needs, state.refused) && slices.Contains(f.errors, strings.ToLower(got[i][1:])):
		case name == emulated && slices.Contains([]string{"-READONLY", "-MASTERDOWN", "-NOREPLICAS"}, got[i]):
		default:
			t.Errorf("%s: %s gave %q, and directly %q", name, steps[i], got[i], want[i])
		}
		return
	}
	if slices.Contains(f.needs, state.refused) {
		t.Errorf("%s does not need %s", name, state.refused)
	}
}

var commandStat = regexp.MustCompile(`cmdstat_(\S+?):`)

// commandsSeen returns those that the shards have run or refused since it was last called.
func (s *stage) commandsSeen() (names []string) {
	for _, admin := range s.admins {
		for _, m := range commandStat.FindAllStringSubmatch(s.administer(admin, "INFO commandstats").String(), -1) {
			names = append(names, m[1])
		}
		s.administer(admin, "CONFIG RESETSTAT")
	}
	return names
}

func checkOnlyListedCommandsWereSent(t *testing.T, proxied *stage, played string, features map[string]feature) {
	if proxied.enter != nil { // the test's own commands would be among them
		return
	}
	for name, f := range features {
		if name == played || scenarios[name] == "" {
			proxied.listed = slices.Concat(proxied.listed, f.needs, f.uses, regexp.MustCompile(`[a-z]+`).FindAllString(strings.ToLower(scenarios[name]), -1))
		}
	}
	for _, name := range proxied.commandsSeen() {
		if !slices.Contains(proxied.listed, name) && name != "config|resetstat" {
			t.Errorf("%s: the table lacks %s", played, name)
		}
	}
}
