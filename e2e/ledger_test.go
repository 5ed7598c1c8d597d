//go:build unix

package e2e

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

const (
	ledgerClients = 6
	keysPerLedger = 200
	// doubtLasts is how long a write with no answer may take to land. No server is paused.
	doubtLasts = 5 * time.Second
	// onTwins runs a command on two keys that it does not declare, and shows if they differ.
	onTwins = `local function on(twin) return redis.call(ARGV[1], KEYS[1]..twin, unpack(ARGV, 2)) end
local x, y = on(':x'), on(':y')
if x == y then return x end
return tostring(x)..' but its twin has '..tostring(y)`
)

// An entry is a key with one writer, which therefore knows what every reply must be. Each
// value is written once, each write returns the value before it, and "" is no value.
type entry struct {
	key, value string
	doubts     map[string]time.Time // writes whose outcome is unknown
}

// command makes a tag stand for a pair of keys in it.
func (e *entry) command(name string, args ...string) []string {
	if strings.HasPrefix(e.key, "{") {
		return slices.Concat([]string{"EVAL", onTwins, "1", e.key, name}, args)
	}
	return slices.Concat([]string{name, e.key}, args)
}

func (e *entry) observe(t *testing.T, reply resp.Value) {
	t.Helper()
	got := reply.String()
	if _, possible := e.doubts[got]; got != e.value && !possible {
		t.Fatalf("at %s, %s is %q; want %q, or one of the unanswered writes %v", time.Now().Format(time.StampMilli), e.key, got, e.value, e.doubts)
	}
	e.value = got
	for value, since := range e.doubts {
		if time.Since(since) > doubtLasts {
			delete(e.doubts, value)
		}
	}
}

// A restraint is the writes that clients replace by reads, while Redis itself could lose them.
type restraint struct {
	writesTo func(key string) bool
	deletes  bool
}

// A ledger is clients that check every reply against what they have written.
type ledger struct {
	entries          [ledgerClients][keysPerLedger]entry
	answered, failed atomic.Int64

	mu        sync.RWMutex // read-locked during each request
	restraint restraint
}

// restrain returns once no write that it rules out is in flight.
func (l *ledger) restrain(r restraint) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.restraint = r
}

func (l *ledger) client(t *testing.T, id int, addr string, seed uint64) func(int) {
	entries, c, random := &l.entries[id], &redialer{t: t, addr: addr}, rand.New(rand.NewPCG(seed, uint64(id)))
	for i := range entries {
		entries[i] = entry{key: fmt.Sprint("c", id, ".", i), doubts: map[string]time.Time{}}
		if i%5 == 0 {
			entries[i].key = "{" + entries[i].key + "}"
		}
	}
	return func(round int) {
		time.Sleep(3 * time.Millisecond) // leaves the cores to the servers
		l.access(t, c, &entries[random.IntN(len(entries))], random.IntN(10), fmt.Sprint("v", round))
	}
}

func (l *ledger) access(t *testing.T, c *redialer, e *entry, kind int, value string) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	command, writes := e.command("GET"), false
	switch r := l.restraint; {
	case r.writesTo != nil && r.writesTo(e.key):
	case kind < 5:
		command, writes = e.command("SET", value, "GET"), true
	case kind == 5 && !r.deletes:
		command, writes, value = e.command("GETDEL"), true, ""
	}
	reply := c.try(command...)
	if !reply.IsError() {
		l.answered.Add(1)
		if e.observe(t, reply); writes {
			e.value = value
		}
		return
	}
	l.failed.Add(1)
	if !reply.HasCode("SHARD") && !reply.HasCode("LOADING") {
		t.Fatalf("%s got %q", e.key, reply)
	}
	if writes && reply.HasCode("SHARDLOST") {
		e.doubts[value] = time.Now()
	}
}

// check reads every key once more, after the clients have stopped.
func (l *ledger) check(t *testing.T, addr string) {
	c := &redialer{t: t, addr: addr}
	for id := range l.entries {
		for i := range l.entries[id] {
			e := &l.entries[id][i]
			e.observe(t, c.insist(e.command("GET")...))
		}
	}
	t.Logf("%d replies were right, and %d requests failed", l.answered.Load(), l.failed.Load())
}

// bystanders are keys that nobody touches while they move. Unlike a dataset they are read
// through a proxy, so it does not matter which server is a shard's master.
type bystanders map[int][]string

const bystandersPerDB = 1500

var bystanderKinds = []struct{ write, read string }{
	{"SET $ v$", "GET $"}, {"RPUSH $ a b $", "LRANGE $ 0 -1"}, {"HSET $ f $", "HGETALL $"},
	{"ZADD $ 1 a 2 $", "ZRANGE $ 0 -1 WITHSCORES"}, {"SADD $ $", "SMEMBERS $"}, {"XADD $ 1-1 f $", "XRANGE $ - +"},
}

func bystanderCommand(template string, i int) string {
	return strings.ReplaceAll(template, "$", fmt.Sprint("d", i))
}

func newBystanders(t *testing.T, addr string) bystanders {
	c, b := testenv.Dial(t, addr), bystanders{}
	for _, db := range datasetDBs {
		c.Want(fmt.Sprint("SELECT ", db), "+OK")
		for i := range bystandersPerDB {
			write := bystanderCommand(bystanderKinds[i%len(bystanderKinds)].write, i)
			equal(t, "an error for "+write, c.Do(strings.Fields(write)...).IsError(), false)
			if i%5 == 0 {
				c.Want(bystanderCommand("EXPIRE $ 100000", i), ":1")
			}
		}
		b[db] = readBystanders(c, db)
	}
	return b
}

func readBystanders(c *testenv.Conn, db int) (values []string) {
	c.Want(fmt.Sprint("SELECT ", db), "+OK")
	var commands []string
	for i := range bystandersPerDB {
		commands = append(commands, bystanderCommand(bystanderKinds[i%len(bystanderKinds)].read, i), bystanderCommand("TTL $", i))
	}
	c.Send(commands...)
	for range bystandersPerDB {
		value := testenv.Flat(c.Reply())
		ttl, _ := c.Reply().Int()
		values = append(values, fmt.Sprint(value, ", expiring: ", ttl > 0))
	}
	return values
}

func (b bystanders) check(t *testing.T, addr string) {
	c := testenv.Dial(t, addr)
	defer c.Close()
	for db, wants := range b {
		for i, got := range readBystanders(c, db) {
			equal(t, fmt.Sprint("d", i, " in database ", db), got, wants[i])
		}
	}
	// No client writes in this database, so one key more is a copy left behind.
	c.Want(fmt.Sprint("SELECT ", datasetDBs[1]), "+OK")
	c.Want("DBSIZE", fmt.Sprint(":", bystandersPerDB))
}
