// Package e2e tests the whole proxy against real servers. Most tests embed it, so
// that the race detector and the leak check see it; those of the command line run
// the binary.
package e2e

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"go.uber.org/goleak"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/testenv"
	"github.com/ringproxy/ringproxy/proxy"
)

func TestMain(m *testing.M) {
	goleak.VerifyTestMain(m, goleak.Cleanup(func(status int) {
		removeBinary()
		os.Exit(status)
	}))
}

// With shards named a, b and c, these keys live on them.
const (
	keyA = "hello"
	keyB = "foo"
	keyC = "bar"
)

const (
	emulate     = "cross_shard: emulate"
	uncoalesced = "coalesce_reads: false"
	shared      = "subscriptions: shared"
)

// A fixture is a proxy with one pool, "p", and its shards.
type fixture struct {
	t      testing.TB
	shards []*testenv.Server
	proxy  *proxy.Proxy
	addr   string
	logs   syncBuffer
	// addsTLS says that its files do not have the TLS that it serves.
	addsTLS bool
}

type syncBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *syncBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *syncBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

// start runs a proxy over three real shards. Each setting is a line of YAML for
// the pool or, if it starts with "/", for the top level.
func start(t testing.TB, settings ...string) *fixture {
	t.Helper()
	return startOn(t, startShards(t, 3), settings...)
}

func startShards(t testing.TB, n int, args ...string) (shards []*testenv.Server) {
	t.Helper()
	for range n {
		shards = append(shards, testenv.StartRedis(t, args...))
	}
	return shards
}

func addrsOf(shards []*testenv.Server) (addrs []string) {
	for _, shard := range shards {
		addrs = append(addrs, shard.Addr)
	}
	return addrs
}

func startOn(t testing.TB, shards []*testenv.Server, settings ...string) *fixture {
	t.Helper()
	f := startAt(t, addrsOf(shards), settings...)
	f.shards = shards
	return f
}

func startAt(t testing.TB, addrs []string, settings ...string) *fixture {
	t.Helper()
	return startFrom(t, configText(addrs, settings...))
}

// configText names the shards a, b, c and so on. An empty address skips a name, and
// more keys can follow one after a comma and a space.
func configText(addrs []string, settings ...string) string {
	top, pool := "", ""
	for _, line := range settings {
		if rest, ok := strings.CutPrefix(line, "/"); ok {
			top += rest + "\n"
		} else {
			pool += "    " + line + "\n"
		}
	}
	if !strings.Contains(top, "workers:") {
		top += "workers: 2\n"
	}
	if !strings.Contains(pool, "listen:") {
		pool += "    listen: 127.0.0.1:0\n"
	}
	text := top + "admin: {listen: '127.0.0.1:0'}\npools:\n  p:\n" + pool + "    shards:\n"
	for i, addr := range addrs {
		if master, ok := strings.CutPrefix(addr, "master "); ok {
			text += fmt.Sprintf("    - {name: %c, master: %s}\n", 'a'+i, master)
		} else if bare, _, _ := strings.Cut(addr, ", "); addr != "" {
			text += fmt.Sprintf("    - {name: %c, addr: %q%s}\n", 'a'+i, bare, addr[len(bare):])
		}
	}
	return text
}

func startFrom(t testing.TB, text string) *fixture {
	t.Helper()
	f := &fixture{t: t, addsTLS: testenv.WithTLS() && !strings.Contains(text, " tls:")}
	cfg, err := f.parse(text)
	testenv.Check(t, err)
	f.proxy, err = proxy.New(cfg, proxy.WithLogger(slog.New(slog.NewTextHandler(&f.logs, nil))))
	testenv.Check(t, err)
	if f.addr = f.proxy.Addr("p").String(); f.addsTLS {
		testenv.Secure(t, f.addr)
	}
	served := make(chan error, 1)
	go func() { served <- f.proxy.Serve() }()
	t.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), testenv.Patience)
		defer cancel()
		if err := f.proxy.Shutdown(ctx); err != nil {
			t.Errorf("clients were left hanging: %v", err)
		}
		testenv.Check(t, <-served)
		if strings.Contains(f.logs.String(), "internal error") {
			t.Error("the proxy panicked")
		}
		if t.Failed() {
			t.Log(f.logs.String())
		}
	})
	// A reload that came sooner would count as the file that it started with.
	testenv.Eventually(t, "it serves", func() bool { return strings.Contains(f.logs.String(), "workers are running") })
	return f
}

// parse adds what make test-tls and make test-shared ask for.
func (f *fixture) parse(text string) (*config.Config, error) {
	cfg, err := config.Parse("test.yaml", []byte(text))
	if err != nil {
		return nil, err
	}
	pool, ok := cfg.Pools["p"]
	if f.addsTLS {
		pool.TLS.CertFile, pool.TLS.KeyFile = testenv.Certificate(f.t)
	}
	for i, shard := range pool.Shards {
		if testenv.IsSecure(shard.Addr) {
			pool.Shards[i].TLS, pool.ShardTLS.InsecureSkipVerify = true, true
		}
	}
	if os.Getenv("TEST_SHARED") != "" && pool.Protocol == config.Redis {
		pool.Subscriptions = config.Shared
	}
	if ok {
		cfg.Pools["p"] = pool
	}
	return cfg, nil
}

// reload takes the same arguments as startAt.
func (f *fixture) reload(addrs []string, settings ...string) {
	f.t.Helper()
	testenv.Check(f.t, f.reloadFrom(configText(addrs, settings...)))
}

func (f *fixture) reloadFrom(text string) error {
	return f.proxy.ReloadFrom(func() (*config.Config, error) { return f.parse(text) })
}

func (f *fixture) dial() *testenv.Conn {
	f.t.Helper()
	return testenv.Dial(f.t, f.addr)
}

// direct connects to a shard, bypassing the proxy.
func (f *fixture) direct(shard int) *testenv.Conn {
	f.t.Helper()
	return testenv.Dial(f.t, f.shards[shard].Addr)
}

func (f *fixture) get(path string) (status int, body string) {
	f.t.Helper()
	return httpGet(f.t, "http://"+f.proxy.AdminAddr().String()+path)
}

// metric adds up the series of ringproxy_<name> that have all the labels, each
// written like shard="a".
func (f *fixture) metric(name string, labels ...string) (sum float64) {
	f.t.Helper()
	_, body := f.get("/metrics")
	for line := range strings.Lines(body) {
		rest, ok := strings.CutPrefix(line, "ringproxy_"+name)
		if !ok || rest[0] != '{' && rest[0] != ' ' || slices.ContainsFunc(labels, func(l string) bool { return !strings.Contains(rest, l) }) {
			continue
		}
		value, err := strconv.ParseFloat(strings.TrimSpace(rest[strings.LastIndexByte(rest, ' '):]), 64)
		testenv.Check(f.t, err)
		sum += value
	}
	return sum
}

func (f *fixture) awaitMetric(want float64, name string, labels ...string) {
	f.t.Helper()
	testenv.Eventually(f.t, fmt.Sprint(name, labels, " is ", want), func() bool { return f.metric(name, labels...) == want })
}

func (f *fixture) awaitLog(text string) {
	f.t.Helper()
	testenv.Eventually(f.t, "the log has "+text, func() bool { return strings.Contains(f.logs.String(), text) })
}

// goroutinesPerLink is 0 unless the portable driver is in use.
func goroutinesPerLink() int {
	if runtime.GOOS == "linux" && os.Getenv("RINGPROXY_DRIVER") != "portable" {
		return 0
	}
	return 2
}
