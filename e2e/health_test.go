//go:build unix

package e2e

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/ringproxy/ringproxy/internal/localshard"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

const ejecting = "eject_after: 50ms"

func TestAnEjectedShardsStaleValuesNeverComeBack(t *testing.T) {
	t.Parallel()
	f := start(t, ejecting, "timeout: 500ms")
	c := f.dial()
	outage := func(during string) {
		t.Helper()
		resume := f.pause(1)
		f.awaitMetric(1, "shard_ejected")
		awaitReply(t, c, "EXISTS {"+keyB+"}-", ":0")
		dialogue(t, c, during)
		resume()
		f.awaitMetric(0, "shard_ejected")
		testenv.Eventually(t, "it is readmitted", func() bool {
			return strings.Count(f.logs.String(), "readmitted") == strings.Count(f.logs.String(), "is ejected")
		})
	}
	dialogue(t, c, "SELECT 3 → +OK\nMSET @a kept @b v0 @c kept → +OK")
	outage("GET @b → $-1\nSET @b v1 → +OK\nGET @b → $2 v1")
	dialogue(t, c, "GET @b → $-1\nSET @b v2 → +OK")
	awaitReply(t, c, "DBSIZE", ":3")
	// As a proxy that was restarted before it could clean up would have left them.
	dialogue(t, f.direct(0), "SELECT 3 → +OK\nSET @b v1 → +OK")
	dialogue(t, f.direct(2), "SELECT 3 → +OK\nSET @b v1 → +OK")
	outage("MGET @a @b @c → *3 $4 kept $-1 $4 kept")
}

func TestMostShardsOrPinnedOnesAreNeverEjected(t *testing.T) {
	t.Parallel()
	most, pinned, control := start(t, "eject_after: 2s"), start(t, ejecting, "pins: [{db: 1, shard: b}]"), start(t, "eject_after: 4s")
	for _, shard := range []*testenv.Server{most.shards[1], most.shards[2], pinned.shards[1], control.shards[1]} {
		shard.Kill()
	}
	control.awaitMetric(1, "shard_ejected")
	for _, f := range []*fixture{most, pinned} {
		dialogue(t, f.dial(), "GET @b → -SHARDDOWN shard 'b' ...\nGET @a → $-1")
	}
}

// mockDNS answers every query for an IPv4 address with 127.0.0.<last>, or fails while that is 0.
func mockDNS(t *testing.T, last *atomic.Uint32) {
	usual := net.DefaultResolver
	t.Cleanup(func() { net.DefaultResolver = usual })
	net.DefaultResolver = &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		client, server := net.Pipe()
		go func() {
			defer server.Close()
			var size uint16
			_ = binary.Read(server, binary.BigEndian, &size)
			query := make([]byte, size)
			if _, err := io.ReadFull(server, query); err != nil || size == 0 {
				return
			}
			question := query[12 : 12+strings.IndexByte(string(query[12:]), 0)+5]
			reply := append([]byte{query[0], query[1], 0x85, 0x80, 0, 1, 0, 0, 0, 0, 0, 0}, question...)
			if n := last.Load(); n == 0 {
				reply[3] |= 3 // no such name
			} else if question[len(question)-3] == 1 {
				reply = append(reply, 0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 0, 0, 4, 127, 0, 0, byte(n))
				reply[7] = 1
			}
			_, _ = server.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(reply))), reply...))
		}()
		return client, nil
	}}
}

func TestNamesAreResolvedAtEachDial(t *testing.T) {
	first := testenv.StartRedis(t)
	second, err := localshard.Redis("127.0.0.2:" + portOf(first.Addr))
	if err != nil {
		t.Skip("127.0.0.2 is not a loopback address here: ", err)
	}
	defer second.Kill()
	var last atomic.Uint32
	mockDNS(t, &last)

	c := startAt(t, []string{"shard.test:" + portOf(first.Addr)}).dial()
	c.Want("MGET a b", "-SHARDDOWN shard 'a' is unavailable (its name does not resolve)...")
	last.Store(1)
	awaitReply(t, c, "SET k first", "+OK")
	last.Store(2)
	first.Kill()
	awaitReply(t, c, "GET k", "$-1")
}

func TestAHungShardDoesNotStopEjectionAndAnEjectedOneCannotBePinned(t *testing.T) {
	t.Parallel()
	f := startOn(t, startShards(t, 5), ejecting, "timeout: 1s")
	f.dial().Want("DBSIZE", ":0")
	f.pause(1)
	f.shards[0].Kill()
	f.awaitMetric(2, "shard_ejected")
	for _, setting := range []string{"", ejecting + "\n    pins: [{db: 1, shard: a}]"} {
		contains(t, fmt.Sprint(f.reloadFrom(configText(addrsOf(f.shards), setting))), "shard a is ejected")
	}
}
