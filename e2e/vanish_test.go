//go:build unix

package e2e

import (
	"crypto/tls"
	"math/rand/v2"
	"net"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

var statefulCommands = strings.Split(abc("MULTI,EXEC,DISCARD,WATCH @a,WATCH @b,UNWATCH,SET @a 1,MGET @a @b @c,RESET,HELLO 3,SELECT 1,"+
	"SUBSCRIBE c d,PSUBSCRIBE *,SSUBSCRIBE s,UNSUBSCRIBE,PUBLISH c m,CLIENT TRACKING ON,CLIENT TRACKING ON BCAST,CLIENT TRACKING OFF,"+
	"BLPOP {@a}l 0,BLPOP {@a}l {@b}l 0,BLPOP {@c}l 0.001,RPUSH {@a}l x,XREAD BLOCK 0 STREAMS {@a}s {@b}s $ $,WAIT 1 0,"+
	"RENAME @a @b,SUNIONSTORE {@c}s {@a}e {@b}e,EVAL return(1) 1 @c,SCRIPT KILL,INFO,CLIENT LIST,CLIENT KILL TYPE pubsub,QUIT"), ",")

func TestClientsThatVanishInAnyStateLeaveNothingBehind(t *testing.T) {
	const workers, modes = 2, 5 // two databases in two protocols, and subscribers
	f := start(t, emulate)
	f.dial().Want("PING", "+PONG")
	goroutines := runtime.NumGoroutine()

	random := rand.New(rand.NewPCG(1, 1))
	var open []*testenv.Conn
	for range 1500 {
		wire := resp.Command("HELLO", strconv.Itoa(2+random.IntN(2)))
		for range random.IntN(8) {
			wire = resp.AppendCommand(wire, strings.Fields(statefulCommands[random.IntN(len(statefulCommands))])...)
		}
		c := f.dial()
		c.Raw(string(wire[:len(wire)-random.IntN(2)*random.IntN(len(wire))]))
		if open = append(open, c); len(open) > 30 || random.IntN(3) == 0 {
			i := random.IntN(len(open))
			nc := open[i].Conn
			if secure, ok := nc.(*tls.Conn); ok {
				nc = secure.NetConn()
			}
			_ = nc.(*net.TCPConn).SetLinger(-random.IntN(2)) // a reset or a plain close
			testenv.Check(t, open[i].Close())
			open = append(open[:i], open[i+1:]...)
		}
	}
	for _, c := range open {
		testenv.Check(t, c.Close())
	}

	f.awaitMetric(1, "client_connections")
	for _, gauge := range []string{"shard_leases", "blocked_clients", "subscribed_clients"} {
		f.awaitMetric(0, gauge)
	}
	// Each worker keeps a shared link and a warm spare in each mode that was used.
	const links = 3 * workers * modes * 2
	testenv.Eventually(t, "the spare links have gone", func() bool { return f.metric("shard_links") <= links })
	testenv.Eventually(t, "the goroutines have gone", func() bool {
		return runtime.NumGoroutine() <= goroutines+goroutinesPerLink()*int(f.metric("shard_links"))+3
	})
	for shard := range f.shards {
		c := f.direct(shard)
		for _, field := range []string{"blocked_clients", "tracking_clients", "pubsub_channels", "pubsub_patterns", "pubsubshard_channels"} {
			testenv.Eventually(t, field+" is 0", func() bool { return infoField(c, field) == "0" })
		}
		for line := range strings.Lines(c.Do("CLIENT", "LIST").String()) {
			contains(t, line, " flags=N ", " multi=-1 ")
		}
		// A link that still watched a key would now show it in its flags.
		dialogue(t, c, "MSET @a 2 @b 2 → +OK\nSELECT 1 → +OK\nMSET @a 2 @b 2 → +OK")
		equal(t, "links left watching", strings.Count(c.Do("CLIENT", "LIST").String(), "flags=d"), 0)
	}
}
