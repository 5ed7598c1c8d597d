//go:build unix

package e2e

import (
	"cmp"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

var (
	chaosTime = flag.Duration("chaos", 8*time.Second, "how long the chaos test runs")
	chaosSeed = flag.Uint64("chaos-seed", 1, "the seed of the chaos test's first round")
)

type access struct {
	key, value string
	write      bool
}

// A history is reads and writes of keys, each value written once.
type history struct {
	began time.Time
	// mortal lets the proxy die, after which round returns hungUp.
	mortal bool
	// keys is a third of how many there are, if that is not the usual 180.
	keys int
	mu   sync.Mutex
	ops  []porcupine.Operation
}

const hungUp = -1

func (h *history) now() int64 { return int64(time.Since(h.began)) }

// add notes an access. A write with an unknown outcome may happen at any later time.
func (h *history) add(client int, a access, called int64, certain bool) {
	op := porcupine.Operation{ClientId: client, Input: a, Call: called, Return: math.MaxInt64}
	if certain {
		op.Return = h.now()
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.ops = append(h.ops, op)
}

func (h *history) check(t *testing.T) {
	read := map[string]bool{}
	for _, op := range h.ops {
		if a := op.Input.(access); !a.write {
			read[a.value] = true
		}
	}
	byKey := map[string][]porcupine.Operation{}
	for _, op := range h.ops {
		// An uncertain write that nobody saw can be taken not to have happened.
		if a := op.Input.(access); op.Return != math.MaxInt64 || read[a.value] {
			byKey[a.key] = append(byKey[a.key], op)
		}
	}
	register := porcupine.Model{
		Init: func() any { return "" },
		Step: func(state, input, _ any) (bool, any) {
			a := input.(access)
			return a.write || state == a.value, a.value
		},
	}
	for key, ops := range byKey {
		if result := porcupine.CheckOperationsTimeout(register, ops, testenv.Patience); result != porcupine.Ok {
			for _, op := range ops {
				t.Log(op.Call/1000, op.Return/1000, op.Input)
			}
			t.Fatalf("the history of %s, %d operations, is %s", key, len(ops), result)
		}
	}
	t.Logf("%d operations on %d keys are linearizable", len(h.ops), len(byKey))
}

// round sends a pipeline of random commands, each followed by an ECHO of its own, and
// notes what they did. It returns how many failed, with errors that start with a word of allowed.
func (h *history) round(t *testing.T, c *testenv.Conn, random *rand.Rand, client, round int, allowed string) (failed int) {
	type sent struct {
		id       string
		accesses []access
		replies  int
	}
	var pipeline []sent
	var commands []string
	for i := range 1 + random.IntN(12) {
		s, kind := sent{id: fmt.Sprint(client, ".", round, ".", i), replies: 1}, random.IntN(8)
		command := []string{"GET", "GET", "GET", "SET", "SET", "SET", "MGET", "MSET"}[kind]
		for n := range 1 + kind/6*2 {
			a := access{key: fmt.Sprint("k", random.IntN(cmp.Or(h.keys, 60))*3+n), write: strings.Contains(command, "SET")}
			if command += " " + a.key; a.write {
				a.value = a.key + "=" + s.id
				command += " " + a.value
			}
			s.accesses = append(s.accesses, a)
		}
		if kind == 5 {
			commands, s.replies = append(commands, "MULTI", command, "EXEC"), 3
		} else {
			commands = append(commands, command)
		}
		commands, pipeline = append(commands, "ECHO "+s.id), append(pipeline, s)
	}

	called := h.now()
	var wire []byte
	for _, command := range commands {
		wire = resp.AppendCommand(wire, strings.Fields(command)...)
	}
	_, err := c.Write(wire)
	for _, s := range pipeline {
		var reply resp.Value
		var echo resp.Value
		for i := 0; i <= s.replies && err == nil; i++ {
			reply = echo
			echo, err = c.Next()
		}
		if err != nil && h.mortal {
			reply = resp.AppendError(nil, "SHARDLOST with the proxy")
		} else {
			testenv.Check(t, err)
			equal(t, "the reply after "+s.id, echo.String(), s.id)
		}
		if reply.IsError() && err == nil {
			if failed++; allowed == "" || !slices.ContainsFunc(strings.Fields(allowed+" LOADING EXECABORT"), reply.HasCode) {
				t.Fatalf("%s got %q", s.id, reply)
			}
		}
		h.note(client, s.accesses, reply, called)
	}
	if err != nil {
		return hungUp
	}
	return failed
}

// note adds what a command's reply says of its accesses.
func (h *history) note(client int, accesses []access, reply resp.Value, called int64) {
	for i, a := range accesses {
		switch {
		case a.write && (!reply.IsError() || reply.HasCode("SHARDLOST")):
			h.add(client, a, called, !reply.IsError())
		case reply.IsError():
		case len(accesses) > 1:
			h.add(client, access{key: a.key, value: reply.At(i).String()}, called, true)
		default:
			h.add(client, access{key: a.key, value: reply.String()}, called, true)
		}
	}
}

func TestChaos(t *testing.T) {
	const roundTime = 15 * time.Second // keeps each history small enough to check
	for left, seed := *chaosTime, *chaosSeed; left > 0 && !t.Failed(); left, seed = left-roundTime, seed+1 {
		t.Run(fmt.Sprint("redis/seed=", seed), func(t *testing.T) { redisChaos(t, seed, min(left, roundTime)) })
		t.Run(fmt.Sprint("memcached/seed=", seed), func(t *testing.T) { memcachedChaos(t, seed, min(left, roundTime)/2) })
	}
}

func redisChaos(t *testing.T, seed uint64, length time.Duration) {
	// A write is in the file, if not on the disk, before it is answered.
	args := strings.Fields("--appendonly yes --appendfsync no --auto-aof-rewrite-percentage 0 --replica-serve-stale-data no --repl-diskless-sync-delay 0")
	var shards, standbys []*testenv.Server
	for range 3 {
		shards, standbys = append(shards, startSaving(t, args...)), append(standbys, startSaving(t, args...))
	}
	h := &history{began: time.Now()}
	f := chaos(t, shards, standbys, "address_check: 100ms", seed, length, func(t *testing.T, c *testenv.Conn, random *rand.Rand, id, round int) int {
		if round == 0 {
			c.Do("HELLO", fmt.Sprint(2+id%2))
		}
		return h.round(t, c, random, id, round, "SHARD READONLY MASTERDOWN")
	})
	h.check(t)
	const links = 2*2 + 2 // for each worker and protocol, the probe, and this one
	for i := range shards {
		c := f.direct(i)
		testenv.Eventually(t, "old links have gone", func() bool { return strings.Count(c.Do("CLIENT", "LIST").String(), "\n") <= links })
	}
}

// Memcached forgets when it is killed, so its histories are not linearizable. Each
// reply must still be its request's own, and each value its key's.
func memcachedChaos(t *testing.T, seed uint64, length time.Duration) {
	shards := []*testenv.Server{testenv.StartMemcached(t), testenv.StartMemcached(t), testenv.StartMemcached(t)}
	chaos(t, shards, nil, memcached, seed, length, func(t *testing.T, c *testenv.Conn, random *rand.Rand, id, round int) (failed int) {
		var input, want string
		for i := range 1 + random.IntN(12) {
			a, b, opaque := fmt.Sprint("k", random.IntN(50)), fmt.Sprint("j", random.IntN(50)), fmt.Sprint("O", id, ".", round, ".", i)
			value := func(key string) string { return fmt.Sprintf(`(VALUE %s 0 %d\r\n%[1]s\r\n)?`, key, len(key)) }
			tc := [][2]string{
				{fmt.Sprintf("set %s 0 0 %d noreply\r\n%[1]s\r\nms %[3]s %d %s\r\n%[3]s", a, len(a), b, len(b), opaque), "HD " + opaque},
				{"get " + a + " " + b, value(a) + value(b) + "END"},
				{"mg " + a + " v " + opaque, fmt.Sprintf(`EN %s|VA %d %[1]s\r\n%[3]s`, opaque, len(a), a)},
			}[random.IntN(3)]
			input, want = input+tc[0]+"\r\n", want+"("+tc[1]+`|SERVER_ERROR SHARD[^\r]*)\r\n`
		}
		c.Raw(input + "mn\r\n")
		testenv.Check(t, c.SetReadDeadline(time.Now().Add(testenv.Patience)))
		var got string
		for buf := make([]byte, 4096); !strings.HasSuffix(got, "MN\r\n"); {
			n, err := c.Read(buf)
			testenv.Check(t, err)
			got += string(buf[:n])
		}
		if !regexp.MustCompile("^" + want + `MN\r\n$`).MatchString(got) {
			t.Fatalf("%q got %q", input, got)
		}
		return strings.Count(got, "SERVER_ERROR")
	})
}

// failOver makes the standby the master, and loses no write. The old master is left a replica that
// answers no read, so none can be stale. It returns once the proxy has left that server.
func failOver(t *testing.T, master, standby *testenv.Server, wires [2]*wire) {
	old, next := testenv.Dial(t, master.Addr), testenv.Dial(t, standby.Addr)
	defer old.Close()
	defer next.Close()
	next.Want("REPLICAOF 127.0.0.1 "+portOf(master.Addr), "+OK")
	testenv.Eventually(t, "the standby follows, and has its file", func() bool {
		info := next.Do("INFO").String()
		return strings.Contains(info, "master_link_status:up") && strings.Contains(info, "aof_rewrite_in_progress:0\r\naof_rewrite_scheduled:0")
	})
	old.Want("CLIENT PAUSE 60000 WRITE", "+OK")
	testenv.Eventually(t, "the standby has every write", func() bool { return infoField(next, "master_repl_offset") == infoField(old, "master_repl_offset") })
	dialogue(t, old, "REPLICAOF 127.0.0.1 1 → +OK\nCLIENT UNPAUSE → +OK")
	next.Want("REPLICAOF NO ONE", "+OK")
	for _, w := range wires {
		w.pointAt(standby.Addr)
	}
	testenv.Eventually(t, "the old master has no links", func() bool { return infoField(old, "connected_clients") == "1" })
}

// chaos runs clients' rounds, each of which returns how many requests failed, while shards are killed,
// paused and cut off and the configuration is reloaded. With standbys, they also fail over by address.
func chaos(t *testing.T, shards, standbys []*testenv.Server, setting string, seed uint64, length time.Duration,
	round func(t *testing.T, c *testenv.Conn, random *rand.Rand, id, round int) int,
) *fixture {
	const timeout = "timeout: 300ms"
	var wires [][2]*wire // a reload changes from one to the other
	var addrs []string
	for i, shard := range shards {
		wires = append(wires, [2]*wire{startWire(t, shard.Addr), startWire(t, shard.Addr)})
		addrs = append(addrs, wires[i][0].addr)
	}
	f := startAt(t, addrs, timeout, setting)
	f.shards = shards

	var rounds, failed atomic.Int64
	began, failovers := time.Now(), 0
	during(t, 12, func(t *testing.T, id int) func(int) {
		c, random := testenv.Dial(t, f.addr), rand.New(rand.NewPCG(seed, uint64(id)))
		return func(i int) { rounds.Add(1); failed.Add(int64(round(t, c, random, id, i))) }
	}, func() {
		random := rand.New(rand.NewPCG(seed, 99))
		linger := func(most int) { time.Sleep(time.Duration(random.IntN(most)) * time.Millisecond) }
		for ; (time.Since(began) < length || failed.Load() == 0 || standbys != nil && failovers == 0) && !t.Failed(); linger(300) {
			switch shard := random.IntN(3); random.IntN(4 + min(1, len(standbys))) {
			case 0:
				shards[shard].Kill()
				linger(200)
				shards[shard].Restart()
			case 1:
				resume := f.pause(shard)
				linger(600)
				resume()
			case 2:
				wires[shard][0].cuts.Store(3)
				wires[shard][1].cuts.Store(3)
			case 3:
				addrs[shard] = wires[shard][random.IntN(2)].addr
				f.reload(addrs, timeout, setting)
			case 4:
				failOver(t, shards[shard], standbys[shard], wires[shard])
				shards[shard], standbys[shard] = standbys[shard], shards[shard]
				failovers++
			}
		}
	})
	t.Logf("%d pipelines, in which %d requests failed, and %d failovers", rounds.Load(), failed.Load(), failovers)
	f.awaitMetric(3, "shard_up")
	for _, gauge := range []string{"client_connections", "shard_leases", "client_memory_bytes"} {
		f.awaitMetric(0, gauge)
	}
	return f
}
