package e2e

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/listen"
	"github.com/ringproxy/ringproxy/internal/localshard"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

const mib = 1 << 20

// A served is the binary, whose memory is not mixed up with the test's.
type served struct {
	*localshard.Process
	t    *testing.T
	addr string
}

func serveBinary(t *testing.T, settings ...string) served {
	if testing.Short() {
		t.Skip("it measures the native driver, and takes seconds")
	}
	addr := testenv.FreeAddr(t)
	file := writeFile(t, configText(addrsOf(startShards(t, 3)), append(settings, "listen: "+addr, "timeout: 1m")...))
	return served{startBinary(t, ringproxy(t, "-c", file), addr), t, addr}
}

// memory reads a figure such as VmRSS, in bytes.
func (s served) memory(field string) (n int) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.PID()))
	testenv.Check(s.t, err)
	_, rest, _ := strings.Cut(string(status), field+":")
	_, err = fmt.Sscan(rest, &n)
	testenv.Check(s.t, err)
	return n << 10
}

func TestAClientThatReadsLateCostsLittleAndLosesNothing(t *testing.T) {
	s := serveBinary(t)
	c, other := testenv.Dial(t, s.addr), testenv.Dial(t, s.addr)
	value := strings.Repeat("v", mib)
	c.Do("SET", "k", value)
	c.Send(slices.Repeat([]string{"PING"}, 100)...) // small replies open its window wide
	c.Expect(slices.Repeat([]string{"+PONG"}, 100)...)
	before := s.memory("VmRSS")

	c.Send(slices.Repeat([]string{"GET k"}, 2000)...)
	// How many pile up depends on how many requests had been read when the first reply came.
	isBehind := regexp.MustCompile(`omem=\d{7}`)
	testenv.Eventually(t, "its replies have piled up", func() bool { return isBehind.Match(other.Do("CLIENT", "LIST")) })
	other.Want("STRLEN k", ":1048576")
	want, got := resp.AppendBulk(nil, value), make([]byte, mib+len("$1048576\r\n\r\n"))
	testenv.Check(t, c.SetReadDeadline(time.Now().Add(10*testenv.Patience)))
	for i := range 2000 {
		if _, err := io.ReadFull(c.Conn, got); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("reply %d is wrong: %v", i, err)
		}
	}
	peak := s.memory("VmHWM")
	if t.Logf("peak %d MiB", peak/mib); peak > 400*mib {
		t.Error("that is over 400")
	}
	testenv.Eventually(t, "the memory has been given back", func() bool { return s.memory("VmRSS") < before+16*mib })
}

func TestOneHugeReplyIsDroppedAsItArrives(t *testing.T) {
	s := serveBinary(t, "limits: {client_replies: 4MiB}", "/workers: 1")
	offender, other := testenv.Dial(t, s.addr), testenv.Dial(t, s.addr)
	other.Do("SET", "k", strings.Repeat("v", mib))
	offender.Send("MGET" + strings.Repeat(" k", 200))
	offender.ExpectClosed()
	other.Want("STRLEN k", ":1048576")
	if peak := s.memory("VmHWM"); peak > 100*mib {
		t.Errorf("the peak was %d MiB", peak/mib)
	}
}

func TestAMillionSetsWrittenBeforeAnyReadComplete(t *testing.T) {
	const sets = 1_000_000
	c := testenv.Dial(t, serveBinary(t).addr)
	var wire []byte
	for i := range 1000 {
		wire = resp.AppendCommand(wire, "SET", fmt.Sprint("k", i), "v")
	}
	for range sets / 1000 {
		c.Raw(string(wire))
	}
	got := make([]byte, sets*len("+OK\r\n"))
	testenv.Check(t, c.SetReadDeadline(time.Now().Add(4*testenv.Patience)))
	_, err := io.ReadFull(c.Conn, got)
	testenv.Check(t, err)
	equal(t, "OKs", bytes.Count(got, []byte("+OK\r\n")), sets)
}

func TestTenThousandClientsAreServedAndCostLittleWhenIdle(t *testing.T) {
	const clients = 10_000
	if listen.DescriptorLimit() < clients+1000 {
		t.Skip("the limit on open files is too low")
	}
	s := serveBinary(t)
	testenv.Dial(t, s.addr).Want(abc("MSET @a 1 @b 2 @c 3"), "+OK")
	before := s.memory("RssAnon")
	conns := make([]*testenv.Conn, clients)
	for i := range conns {
		conns[i] = testenv.Dial(t, s.addr)
	}
	for i, c := range conns {
		c.Send(fmt.Sprint("INCRBY n", i, " ", i))
	}
	for i, c := range conns {
		want := fmt.Sprint(":", i, "\r\n")
		got := make([]byte, len(want))
		_, err := io.ReadFull(c.Conn, got)
		testenv.Check(t, err)
		equal(t, "reply", string(got), want)
	}
	each := func() int { return (s.memory("RssAnon") - before) / clients }
	testenv.Eventually(t, "an idle client takes at most 2 KiB", func() bool { return each() <= 2048 })
	t.Logf("%d bytes for each idle client", each())
}

func TestABulkLoadIsHeldBackAndNotDropped(t *testing.T) {
	f := start(t, "limits: {client_requests: 16MiB}", "timeout: 1h")
	c := f.dial()
	dialogue(t, c, "GET @b → $-1")
	resume := f.pause(1)
	const sets = 640
	wire := bytes.Repeat(resp.Command("SET", keyB, strings.Repeat("v", 100_000)), sets)
	testenv.Check(t, c.SetWriteDeadline(time.Now().Add(time.Second)))
	n, err := c.Write(wire)
	if !os.IsTimeout(err) {
		t.Fatalf("the proxy took %d bytes that it could not pass on: %v", n, err)
	}
	resume()
	c.Raw(string(wire[n:]))
	c.Expect(slices.Repeat([]string{"+OK"}, sets)...)
}

func TestTheClientPastALimitIsDroppedAndNobodyElseNotices(t *testing.T) {
	huge := "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$99999999\r\n" + strings.Repeat("v", 9*mib)
	var subscriptions string
	for i := range 25 {
		subscriptions += fmt.Sprint("SUBSCRIBE ", strings.Repeat("c", 50_000), i, "\n")
	}
	for _, tc := range []struct{ reason, setting, input string }{
		{"client_requests", "limits: {client_requests: 8MiB}", huge},
		{"client_requests", "limits: {client_requests: 1MiB}", "MULTI\n" + strings.Repeat("PING\n", 20_000)},
		{"client_replies", "limits: {client_replies: 8MiB}", strings.Repeat("GET big\n", 100)},
		{"client_requests", "limits: {client_requests: 1MiB}", subscriptions},
		{"memory", "/limits: {memory: 8MiB}", huge},
		{"memory", "/limits: {memory: 8MiB}", strings.Repeat("GET big\n", 100)},
	} {
		t.Run(tc.reason, func(t *testing.T) {
			f := start(t, tc.setting)
			bystander, offender := f.dial(), f.dial()
			bystander.Do("SET", "big", strings.Repeat("v", 900_000))
			bystander.Raw("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$100000\r\n" + strings.Repeat("v", 50_000))
			_, _ = offender.Write([]byte(tc.input)) // it may be dropped part-way
			f.awaitMetric(1, "clients_dropped_total", `reason="`+tc.reason+`"`)
			bystander.Raw(strings.Repeat("v", 50_000) + "\r\n")
			bystander.Expect("+OK")
			bystander.Want("STRLEN big", ":900000")
			f.awaitMetric(0, "client_memory_bytes")
		})
	}
}

func TestRunningOutOfDescriptorsIsSurvived(t *testing.T) {
	addr := testenv.FreeAddr(t)
	cmd := ringproxy(t, "-c", writeFile(t, configText(addrsOf(startShards(t, 3)), "listen: "+addr)))
	limited := exec.CommandContext(t.Context(), "sh", append([]string{"-c", `ulimit -n 100 && exec "$@"`, "sh"}, cmd.Args...)...)
	process := startBinary(t, limited, addr)
	first := testenv.Dial(t, addr)
	first.Want("PING", "+PONG")
	var flood []*testenv.Conn
	for range 300 {
		flood = append(flood, testenv.Dial(t, addr))
	}
	flood[299].Expect("-ERR max number of clients reached")
	dialogue(t, first, "MSET @a 1 @b 2 @c 3 → +OK\nBLPOP @a 1 → -SHARDDOWN shard 'a' is unavailable (the proxy has no file descriptor left...")
	for _, c := range flood {
		testenv.Check(t, c.Close())
	}
	awaitReply(t, first, "BLPOP none 0.001", "*-1")
	testenv.Dial(t, addr).Want("DBSIZE", ":3")
	equal(t, "log lines about it", strings.Count(process.Output(), "client refused"), 10)
}

func TestANewProcessTakesOverWithNoRefusedConnection(t *testing.T) {
	for network, addr := range map[string]string{"tcp": testenv.FreeAddr(t), "unix": filepath.Join(t.TempDir(), "s")} {
		file := writeFile(t, configText(addrsOf(startShards(t, 1)), "listen: "+addr, "/reuse_port: true"))
		launch := func() *localshard.Process {
			process, err := localshard.Start(ringproxy(t, "-c", file), func(p *localshard.Process) bool {
				return strings.Contains(p.Output(), "pool is listening")
			})
			testenv.Check(t, err)
			t.Cleanup(process.Kill)
			return process
		}
		old := launch()
		during(t, 4, func(t *testing.T, _ int) func(int) {
			return func(int) {
				nc, err := new(net.Dialer).DialContext(t.Context(), network, addr)
				testenv.Check(t, err)
				c := testenv.Wrap(t, nc)
				c.Want("INCR n", ":...")
				testenv.Check(t, c.Close())
			}
		}, func() {
			for range 3 {
				next := launch()
				testenv.Check(t, old.Signal(syscall.SIGTERM))
				equal(t, "exit status", old.Wait(), 0)
				old = next
			}
		})
	}
}

func TestShutdownServesThroughItsDelayAndKeepsItsDeadline(t *testing.T) {
	f := start(t, "timeout: 1h", "/shutdown: {delay: 1h}")
	ctx, deadline := context.WithCancel(t.Context())
	stopped := make(chan error)
	go func() { stopped <- f.proxy.Shutdown(ctx) }()
	testenv.Eventually(t, "it is not ready", func() bool { status, _ := f.get("/readyz"); return status == http.StatusServiceUnavailable })
	c := f.dial()
	dialogue(t, c, "GET @b → $-1")
	f.pause(1)
	dialogue(t, c, "PING → +PONG\nGET @b")
	deadline()
	equal(t, "Shutdown's error", <-stopped, context.Canceled)
	c.ExpectClosed()
}
