//go:build unix

package e2e

import (
	"fmt"
	"net"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

// distant returns an address at which a server is a tenth of a second away.
func distant(t *testing.T, server *testenv.Server) string {
	w := startWire(t, server.Addr)
	w.delay.Store(int64(100 * time.Millisecond))
	return w.addr
}

// Learning its abilities takes twenty round trips.
func TestADistantShardIsUpIfOneRoundTripFitsTheTimeout(t *testing.T) {
	t.Parallel()
	f := startAt(t, []string{distant(t, testenv.StartRedis(t))}, "timeout: 1s")
	f.awaitLog("shard is up")
	f.dial().Want("SET k v", "+OK")
}

func TestADistantSentinelTellsOfEveryMaster(t *testing.T) {
	t.Parallel()
	shards, masters, lines := startShards(t, 7), []string{"master m"}, ""
	for i, shard := range shards[1:] {
		masters = append(masters, fmt.Sprint("master m", i))
		lines += fmt.Sprintf("sentinel monitor m%d 127.0.0.1 %s 2\n", i, portOf(shard.Addr))
	}
	sentinel := distant(t, new(replicated).addSentinel(t, shards[0], lines))
	startAt(t, masters, "sentinel: {addrs: ['redis://:s3cr3t@"+sentinel+"']}").awaitMetric(7, "shard_up")
}

func TestAShardWhoseReplyNeverEndsIsDown(t *testing.T) {
	t.Parallel()
	sideBySide(t, map[string]string{"redis": "protocol: redis", "memcached": memcached}, func(t *testing.T, protocol string) {
		listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", testenv.FreeAddr(t))
		testenv.Check(t, err)
		t.Cleanup(func() { _ = listener.Close() })
		go func() {
			for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
				go func() {
					defer conn.Close()
					for _, err := conn.Write([]byte("+")); err == nil; _, err = conn.Write([]byte("+")) {
						time.Sleep(50 * time.Millisecond)
					}
				}()
			}
		}()
		startAt(t, []string{listener.Addr().String()}, protocol, "timeout: 1s").awaitLog("shard is down")
	})
}
