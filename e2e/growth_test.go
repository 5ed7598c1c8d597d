//go:build unix

package e2e

import (
	"encoding/json"
	"fmt"
	"net"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

// A growth is a proxy that serves shard a, and a shard b that is yet to be added.
type growth struct {
	*fixture
	a, b     *testenv.Server
	two      []string
	settings []string
}

func startGrowth(t *testing.T, a, b *testenv.Server, settings ...string) *growth {
	g := &growth{fixture: startAt(t, []string{a.Addr}, settings...), a: a, b: b, two: []string{a.Addr, b.Addr}, settings: settings}
	g.shards = []*testenv.Server{a, b}
	return g
}

// plan is the file that adds b. Its arguments go under migrate_from.
func (g *growth) plan(more ...string) string {
	return configText(g.two, append(slices.Clone(g.settings), migrateFrom(g.two[:1], more...))...)
}

func (g *growth) forward(more ...string) {
	g.t.Helper()
	testenv.Check(g.t, g.reloadFrom(g.plan(more...)))
}

func (g *growth) back(more ...string) {
	g.t.Helper()
	g.reload(g.two[:1], append(slices.Clone(g.settings), migrateFrom(g.two, more...))...)
}

func (g *growth) safety() safety { return safetyAt(g.t, g.proxy.AdminAddr().String()) }

// safety is what /api/status says of a migration's troubles, by the names in its JSON.
type safety struct {
	Conflicts int `json:"conflicts"`
	Migration struct {
		Phase     string   `json:"phase"`
		Warnings  []string `json:"warnings"`
		StuckKeys []struct {
			DB      int    `json:"db"`
			Key     string `json:"key"`
			Shard   string `json:"shard"`
			Problem string `json:"problem"`
		} `json:"stuck_keys"`
	} `json:"migration"`
}

func safetyAt(t testing.TB, admin string) safety {
	var status struct {
		Pools []safety `json:"pools"`
	}
	_, body := httpGet(t, "http://"+admin+"/api/status")
	testenv.Check(t, json.Unmarshal([]byte(body), &status))
	return status.Pools[0]
}

func (f *fixture) awaitWarning(pattern string) {
	f.t.Helper()
	testenv.Eventually(f.t, "a warning matches "+pattern, func() bool {
		return slices.ContainsFunc(safetyAt(f.t, f.proxy.AdminAddr().String()).Migration.Warnings, regexp.MustCompile(pattern).MatchString)
	})
}

// startSaving starts a shard that restarts from its last SAVE.
func startSaving(t *testing.T, args ...string) *testenv.Server {
	return testenv.StartRedis(t, append(args, "--dir", t.TempDir())...)
}

// restartShard returns when the proxy that c talks to reaches all its shards again.
func restartShard(t *testing.T, shard *testenv.Server, c *testenv.Conn) {
	t.Helper()
	shard.Restart()
	awaitReply(t, c, "DBSIZE", ":")
}

func numberedKeys(prefix string, n int) (keys []string) {
	for i := range n {
		keys = append(keys, fmt.Sprint(prefix, i))
	}
	return keys
}

func setEach(c *testenv.Conn, keys []string, value string) {
	c.Want("MSET "+strings.Join(keys, " "+value+" ")+" "+value, "+OK")
}

func wantEach(t *testing.T, c *testenv.Conn, keys []string, want string) {
	t.Helper()
	reply, counts := c.Do(append([]string{"MGET"}, keys...)...), map[string]int{}
	if reply.IsError() {
		t.Fatalf("got %q", reply)
	}
	for value := range reply.All() {
		counts[value.String()]++
	}
	if counts[want] != len(keys) {
		t.Fatalf("want %q in all %d keys, and got so many of each value: %#v", want, len(keys), counts)
	}
}

func storeItems(t *testing.T, addr string, keys []string, value string) {
	t.Helper()
	var lines strings.Builder
	for _, key := range keys {
		fmt.Fprintf(&lines, "ms %s %d q|%s|", key, len(value), value)
	}
	equal(t, "the reply to quiet sets", exchange(t, addr, lines.String()+"mn"), "MN")
}

func countItems(t *testing.T, addr string, keys []string) int {
	return strings.Count(exchange(t, addr, "get "+strings.Join(keys, " ")), "VALUE ")
}

// sideBySide runs subtests that mostly wait all at once, however few the cores are.
func sideBySide[T any](t *testing.T, cases map[string]T, test func(*testing.T, T)) {
	var running sync.WaitGroup
	for name, tc := range cases {
		running.Go(func() { t.Run(name, func(t *testing.T) { test(t, tc) }) })
	}
	running.Wait()
}

// aFewAtATime is sideBySide for cases that are too many to run at once.
func aFewAtATime[T any](t *testing.T, cases map[string]T, test func(*testing.T, T)) {
	running := make(chan struct{}, 4)
	sideBySide(t, cases, func(t *testing.T, tc T) {
		running <- struct{}{}
		t.Cleanup(func() { <-running })
		test(t, tc)
	})
}

// awaitSentinels is Eventually for what must wait on Sentinels, which act on timers of ten seconds.
func awaitSentinels(t *testing.T, what string, holds func() bool) {
	t.Helper()
	testenv.Within(t, 4*testenv.Patience, what, holds)
}

// migrateFromMasters is migrateFrom for addresses that may be written "master m".
func migrateFromMasters(addrs []string, more ...string) string {
	return strings.ReplaceAll(migrateFrom(addrs, more...), `addr: "master m"`, "master: m")
}

// A redialer is a client that outlasts its connections.
type redialer struct {
	t    *testing.T
	addr string
	conn *testenv.Conn
}

// try gives a broken connection as the error that the proxy has for a broken link.
func (r *redialer) try(args ...string) resp.Value {
	if r.conn == nil {
		nc, err := new(net.Dialer).DialContext(r.t.Context(), "tcp", r.addr)
		if err != nil {
			return resp.AppendError(nil, "SHARDDOWN "+err.Error())
		}
		r.conn = testenv.Wrap(r.t, nc)
	}
	var reply resp.Value
	_, err := r.conn.Write(resp.Command(args...))
	if err == nil {
		reply, err = r.conn.Next()
	}
	if err != nil {
		_ = r.conn.Close()
		r.conn = nil
		return resp.AppendError(nil, "SHARDLOST "+err.Error())
	}
	return reply
}

// insist repeats a command until it gets a reply that is not an error.
func (r *redialer) insist(args ...string) resp.Value {
	r.t.Helper()
	for deadline := time.Now().Add(testenv.Patience); ; time.Sleep(5 * time.Millisecond) {
		if reply := r.try(args...); !reply.IsError() {
			return reply
		} else if time.Now().After(deadline) {
			r.t.Fatalf("%.100q still gets %q", args, reply)
		}
	}
}
