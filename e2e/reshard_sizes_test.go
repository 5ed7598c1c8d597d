//go:build unix

package e2e

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

// A batchMeter stands before a shard, and weighs the RESTOREs that each EXEC ends.
type batchMeter struct {
	addr string
	// slowKey takes one and a half times a move's time to restore.
	slowKey atomic.Pointer[string]

	mu       sync.Mutex
	total    int
	heaviest int // of the batches with more than one key
}

func startBatchMeter(t *testing.T, shard string) *batchMeter {
	m := &batchMeter{addr: testenv.FreeAddr(t)}
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", m.addr)
	testenv.Check(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for front, err := listener.Accept(); err == nil; front, err = listener.Accept() {
			go m.carry(t, front, shard)
		}
	}()
	return m
}

func (m *batchMeter) carry(t *testing.T, front net.Conn, shard string) {
	defer front.Close()
	back, err := new(net.Dialer).DialContext(t.Context(), "tcp", shard)
	if err != nil {
		return
	}
	defer back.Close()
	go func() { _, _ = io.Copy(front, back); _ = front.Close() }()
	var framing resp.Scanner
	commands := bufio.NewScanner(front)
	commands.Buffer(nil, 16<<20)
	commands.Split(func(in []byte, _ bool) (int, []byte, error) {
		if n, err := framing.Scan(in); n > 0 || err != nil {
			return n, in[:n], err
		}
		return 0, nil, nil
	})
	for commands.Scan() {
		// A batch is one script, whose arguments end with a name, a lifetime and a dump for each key.
		words := slices.Collect(resp.Value(commands.Bytes()).All())
		keys, size := 0, 0
		for i := slices.IndexFunc(words, func(word resp.Value) bool { return word.String() == "add" }); i >= 0 && i+3 < len(words); i += 3 {
			if slow := m.slowKey.Load(); slow != nil && *slow == words[i+1].String() {
				time.Sleep(1500 * time.Millisecond)
			}
			keys, size = keys+1, size+len(words[i+3].Text())
		}
		m.mu.Lock()
		if m.total += size; keys > 1 {
			m.heaviest = max(m.heaviest, size)
		}
		m.mu.Unlock()
		_, _ = back.Write(commands.Bytes()) // the copy above ends the connection
	}
}

func TestABatchIsAMebibyteAtMostOrOneKey(t *testing.T) {
	for name, sizes := range map[string][]int{
		"large values":             slices.Repeat([]int{256 << 10}, 400),
		"large among small values": append(slices.Repeat([]int{10}, 1000), 3<<20, 3<<20, 700<<10, 700<<10, 700<<10),
	} {
		t.Run(name, func(t *testing.T) {
			shards := startShards(t, 2, "--rdbcompression", "no", "--rename-command", "MIGRATE", "")
			meter := startBatchMeter(t, shards[1].Addr)
			two := []string{shards[0].Addr, meter.addr}
			f := startAt(t, two[:1])
			c, keys, total := f.dial(), keysThatMove(t, two, len(sizes)), 0
			for i, size := range sizes {
				c.Want(fmt.Sprint("SETRANGE ", keys[i], " ", size-1, " x"), fmt.Sprint(":", size))
				total += size
			}
			f.reload(two, migrateFrom(two[:1]))
			f.awaitMigration()
			target := testenv.Dial(t, shards[1].Addr)
			for i, size := range sizes {
				target.Want("STRLEN "+keys[i], fmt.Sprint(":", size))
			}
			meter.mu.Lock()
			defer meter.mu.Unlock()
			const framing = 16 << 10 // a dump is some bytes longer than its value
			if meter.total < total || meter.heaviest > 1<<20+framing {
				t.Fatalf("%d of %d bytes went by RESTORE, and %d in one batch", meter.total, total, meter.heaviest)
			}
		})
	}
}

func TestAListLargerThanTheTargetTakesInOnePieceMoves(t *testing.T) {
	t.Parallel()
	args := []string{"--rdbcompression", "no", "--enable-debug-command", "yes"}
	g := startGrowth(t, testenv.StartRedis(t, args...), testenv.StartRedis(t, append(args, "--proto-max-bulk-len", "1mb")...))
	c, keys := g.dial(), keysThatMove(t, g.two, 50)
	list := keys[0]
	setEach(c, keys[1:], "v")
	equal(t, "the list's length", c.Do(append([]string{"RPUSH", list}, numberedKeys(strings.Repeat("x", 1000), 3000)...)...).String(), "3000")
	c.Want("EXPIRE "+list+" 1000", ":1")
	digest := testenv.Flat(g.direct(0).Do("DEBUG", "DIGEST-VALUE", list))
	g.forward()
	g.awaitMigration()
	g.direct(1).Want("DEBUG DIGEST-VALUE "+list, digest)
	g.direct(1).Want("DBSIZE", fmt.Sprint(":", len(keys)))
	ttl, _ := c.Do("TTL", list).Int()
	equal(t, "it has its lifetime", ttl > 900 && ttl <= 1030, true)
}

// MEMORY USAGE looks at only the first nodes of a list.
func TestAKeyThatNeedsLongerThanItsSizeSuggestsIsGivenTheTime(t *testing.T) {
	t.Parallel()
	shards := startShards(t, 2)
	meter := startBatchMeter(t, shards[1].Addr)
	two := []string{shards[0].Addr, meter.addr}
	f := startAt(t, two[:1], "timeout: 1s")
	c, keys := f.dial(), keysThatMove(t, two, 100)
	setEach(c, keys, "v")
	meter.slowKey.Store(&keys[50])
	f.reload(two, "timeout: 1s", migrateFrom(two[:1]))
	f.awaitMigration()
	wantEach(t, testenv.Dial(t, shards[1].Addr), keys, "v")
}

func TestAKeyWithTheLatestPossibleExpiryMoves(t *testing.T) {
	t.Parallel()
	g := startGrowth(t, testenv.StartRedis(t), testenv.StartRedis(t))
	c, keys := g.dial(), keysThatMove(t, g.two, 2000)
	setEach(c, keys, "v")
	for _, key := range keys {
		c.Want("PEXPIREAT "+key+" 9223372036854775807", ":1")
	}
	g.forward()
	g.awaitMigration()
	wantEach(t, c, keys, "v")
}
