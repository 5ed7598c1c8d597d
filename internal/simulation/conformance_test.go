//go:build unix

package simulation

import (
	"context"
	"fmt"
	"net"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/backend"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/testenv"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A subject is a shard, modelled or real, and what can be done to it from outside.
type subject struct {
	*testing.T
	ctx   context.Context
	shard *topology.Shard
	migrate.Store
	newStore func(linkName string) migrate.Store

	// set is a client's write of a string, and get its read, which gives "" for a miss.
	set func(k key, value string)
	get func(k key) string
	// restart keeps what save has saved. If it is slow, it returns while the server loads.
	save, flush func()
	restart     func(slow bool)
	// addReplica returns a function that makes the replica fall behind.
	addReplica func() (stall func())
}

func modelSubject(s *subject, isCache bool) {
	w := newWorld(1, isCache, 20*time.Microsecond, "a")
	a, p := w.shards["a"], &process{sawReplica: map[*server]bool{}}
	r := &run{world: w}
	s.shard = w.newLayout(file{to: "a"}).Shards[0]
	s.newStore = func(linkName string) migrate.Store { return w.newStore(p, testenv.Patience, linkName) }
	s.set = func(k key, value string) { r.locked(func() { a.put(k, item{value: value}) }) }
	s.get = func(k key) (value string) {
		r.locked(func() {
			if it, ok := a.get(k); ok {
				value = it.value
			}
		})
		return value
	}
	s.save = func() { r.locked(func() { a.dump = a.clone() }) }
	s.flush = func() { r.locked(func() { r.flush(a, nil, nil) }) }
	s.restart = func(slow bool) {
		r.locked(func() {
			if a.restart(a.dump, isCache); slow {
				a.loadingUntil = time.Now().Add(time.Hour)
			}
		})
	}
	s.addReplica = func() func() {
		r.locked(a.attachReplica)
		return func() { r.locked(func() { a.laggingUntil = time.Now().Add(time.Hour) }) }
	}
}

func (s *subject) useServer(protocol config.Protocol, server *testenv.Server) {
	pool := file{to: "a"}.pool()
	pool.Protocol, pool.Shards[0].Addr = protocol, server.Addr
	layout, err := topology.NewLayout(pool, nil)
	testenv.Check(s, err)
	s.shard = layout.Shards[0]
	s.newStore = func(linkName string) migrate.Store { return backend.For(protocol).NewStore(testenv.Patience, linkName) }
}

func redisSubject(s *subject) {
	server := testenv.StartRedis(s, "--dir", s.TempDir(), "--repl-diskless-sync-delay", "0", "--enable-debug-command", "yes",
		"--key-load-delay", "1000", "--loading-process-events-interval-bytes", "1024", "--rdbcompression", "no")
	s.useServer(config.Redis, server)
	c := testenv.Dial(s, server.Addr)
	in := func(db int) *testenv.Conn {
		c.Want(fmt.Sprint("SELECT ", (db+16)%16), "+OK")
		return c
	}
	s.set = func(k key, value string) { in(k.DB).Do("SET", k.Name, value) }
	s.get = func(k key) string { return in(k.DB).Do("GET", k.Name).String() }
	s.save, s.flush = func() { c.Want("SAVE", "+OK") }, func() { c.Want("FLUSHALL", "+OK") }
	s.restart = func(slow bool) {
		if !slow {
			server.Restart()
			c = testenv.Dial(s, server.Addr)
			return
		}
		c.Do("EVAL", "for i=1,20000 do redis.call('set','pad'..i,ARGV[1]) end", "0", strings.Repeat("x", 200))
		other := testenv.Dial(s, server.Addr)
		c.Send("DEBUG RELOAD")
		testenv.Eventually(s, "it loads", func() bool { return other.Do("GET", "k").HasCode("LOADING") })
	}
	s.addReplica = func() func() {
		host, port, _ := net.SplitHostPort(server.Addr)
		replica := testenv.StartRedis(s, "--dir", s.TempDir(), "--replicaof", host, port)
		testenv.Eventually(s, "the replica follows", func() bool { return strings.Contains(c.Do("INFO").String(), "state=online") })
		return func() {
			testenv.Check(s, replica.Signal(syscall.SIGSTOP))
			time.Sleep(100 * time.Millisecond) // for the signal to be taken
		}
	}
}

func memcachedSubject(s *subject) {
	server := testenv.StartMemcached(s)
	s.useServer(config.Memcached, server)
	ask := func(request string) string {
		c, err := new(net.Dialer).DialContext(s.ctx, "tcp", server.Addr)
		testenv.Check(s, err)
		defer c.Close()
		_, err = c.Write([]byte(request + "mn\r\n"))
		var reply []byte
		for page := make([]byte, 4096); err == nil && !strings.HasSuffix(string(reply), "MN\r\n"); {
			var n int
			n, err = c.Read(page)
			reply = append(reply, page[:n]...)
		}
		testenv.Check(s, err)
		return string(reply)
	}
	s.set = func(k key, value string) { ask(fmt.Sprintf("ms %s %d\r\n%s\r\n", k.Name, len(value), value)) }
	s.get = func(k key) string {
		if lines := strings.Split(ask("mg "+k.Name+" v\r\n"), "\r\n"); lines[0] != "EN" {
			return lines[1]
		}
		return ""
	}
	s.save, s.flush, s.restart = func() {}, func() { ask("flush_all\r\n") }, func(bool) { server.Restart() }
}

// conform runs a test on the model of Redis and on Redis, and if caches is set on memcached's too.
func conform(t *testing.T, caches bool, test func(*subject)) {
	t.Parallel()
	subjects := map[string]func(*subject){"the model of Redis": func(s *subject) { modelSubject(s, false) }, "Redis": redisSubject}
	if caches {
		subjects["the model of memcached"], subjects["memcached"] = func(s *subject) { modelSubject(s, true) }, memcachedSubject
	}
	for name, start := range subjects {
		t.Run(name, func(t *testing.T) {
			if testing.Short() && !strings.Contains(name, "model") {
				t.Skip("it needs a server")
			}
			t.Parallel()
			s := &subject{T: t, ctx: t.Context()}
			start(s)
			s.Store = s.newStore("")
			defer s.Close()
			test(s)
		})
	}
}

func want[T any](t testing.TB, what string, got, wanted T) {
	t.Helper()
	if !reflect.DeepEqual(got, wanted) {
		t.Fatalf("%s: got %+v, want %+v", what, got, wanted)
	}
}

// must ends the whole run, with a stack that shows the call.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func (s *subject) lock(token string, when migrate.When) (migrate.Lock, bool) {
	lock := migrate.Lock{Name: migrate.OwnKeyPrefix + "lock", Token: token, TTL: time.Minute}
	return lock, must(s.Lock(s.ctx, s.shard, lock, when))
}

func (s *subject) takes(token string, when migrate.When) bool {
	_, taken := s.lock(token, when)
	return taken
}

// copyOf returns what a key with a value reads as.
func (s *subject) copyOf(value string) *migrate.Copy {
	s.set(key{Name: "original"}, value)
	return must(s.Read(s.ctx, s.shard, 0, []string{"original"}))[0]
}

func (s *subject) scan(db int, prefix string) (names []string) {
	testenv.Check(s, s.Scan(s.ctx, s.shard, db, prefix, func(page []string) error { names = append(names, page...); return nil }))
	slices.Sort(names)
	return slices.Compact(names)
}
