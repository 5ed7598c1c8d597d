package e2e

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

func TestALargeValueTakesOneBufferOfItsSize(t *testing.T) {
	s, value := serveBinary(t), strings.Repeat("v", 100*mib)
	before := s.memory("VmRSS")
	equal(t, "SET", testenv.Dial(t, s.addr).Do("SET", "k", value).String(), "OK")
	equal(t, "GET", testenv.Dial(t, s.addr).Do("GET", "k").String(), value)
	if growth := s.memory("VmHWM") - before; growth > 130*mib {
		t.Errorf("memory grew by %d MiB", growth/mib)
	}
	testenv.Eventually(t, "it is given back", func() bool { return s.memory("VmRSS")-before < 30*mib })
}

func TestALengthCountsAsMemoryOnlyOnceRoomIsMadeForIt(t *testing.T) {
	f := start(t)
	c := f.dial()
	c.Raw(fmt.Sprintf("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$%d\r\n%s", 64*mib, strings.Repeat("v", 2*mib)))
	held := func(least, most float64) func() bool {
		return func() bool { n := f.metric("client_memory_bytes") / mib; return n > least && n < most }
	}
	testenv.Eventually(t, "what has arrived counts", held(1.9, 2.1))
	c.Raw(strings.Repeat("v", 10*mib))
	testenv.Eventually(t, "all counts", held(63.9, 64.1))
	testenv.Check(t, c.Close())
	f.awaitMetric(0, "client_memory_bytes")
}

// Large buffers are counted and used again, so one that is let go too early would show here as
// another client's bytes.
func TestLargeValuesStayTheirOwnOnEveryPath(t *testing.T) {
	f := startOn(t, startShards(t, 3, "--client-output-buffer-limit", "pubsub 0 0 0"), emulate, "timeout: 1m")
	inParallel(t, 3, func(t *testing.T, id int) {
		c, late, random := testenv.Dial(t, f.addr), testenv.Dial(t, f.addr), rand.New(rand.NewPCG(1, uint64(id)))
		key, other := fmt.Sprint("{", keyA, "}", id), fmt.Sprint("{", keyB, "}", id)
		late.Want("SUBSCRIBE "+key, "*3 ...")
		var values []string
		for round := range 3 {
			value := strings.Repeat(fmt.Sprint(id, ".", round), 3*mib/2+random.IntN(1000))
			check := func(what string, got resp.Value) {
				if string(got.Text()) != value {
					t.Fatalf("%s gave %.20q...%.20q", what, got, got[len(got)/2:])
				}
			}
			c.Do([]string{"SET", "MSET", "GETSET"}[round], key, value)
			c.Send("COPY "+key+" "+other+" REPLACE", "GET "+other, "GET "+key, "GET "+key, "MGET "+key+" "+other, "MULTI", "GET "+key, "EXEC")
			c.Expect(":1")
			for range 3 {
				check("GET", c.Reply())
			}
			check("MGET", c.Reply().At(1))
			c.Expect("+OK", "+QUEUED")
			check("EXEC", c.Reply().At(0))
			c.Do("PUBLISH", key, value)
			values = append(values, value)
		}
		for _, value := range values {
			equal(t, "the message", late.Reply().At(2).String(), value)
		}
	})
}
