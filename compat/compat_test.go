//go:build compat

// Package compat drives real clients and frameworks through the proxy on three
// shards. Each program asserts on its own results and ends by printing "passed".
// Run it with make compat, which installs them. make compat-quick leaves out those
// that are slow to install or to run.
package compat

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/localshard"
	"github.com/ringproxy/ringproxy/internal/testenv"
	"github.com/ringproxy/ringproxy/proxy"
)

const (
	// The packages are Debian's, and so must the interpreter be.
	python    = "/usr/bin/python3"
	emulate   = "cross_shard: emulate"
	memcached = "protocol: memcached"
)

type pool struct {
	addr   string
	admin  string
	shards []*testenv.Server
	cert   string // its file, if clients must use TLS
}

func start(t *testing.T, setting string) pool { return startWith(t, setting, false) }

// withAndWithoutTLS runs a test of a client twice.
func withAndWithoutTLS(t *testing.T, name, setting string, test func(*testing.T, pool)) {
	for hasTLS, suffix := range map[bool]string{false: "", true: " with TLS"} {
		t.Run(name+suffix, func(t *testing.T) {
			t.Parallel()
			test(t, startWith(t, setting, hasTLS))
		})
	}
}

// clientTLS is nil if there is none.
func (p pool) clientTLS() *tls.Config {
	if p.cert == "" {
		return nil
	}
	return testenv.Trusting()
}

func startWith(t *testing.T, setting string, hasTLS bool) pool {
	return startShards(t, setting, hasTLS, "a", "b", "c")
}

func startShards(t *testing.T, setting string, hasTLS bool, names ...string) pool {
	var p pool
	text := "admin: {listen: 127.0.0.1:0}\npools:\n  p:\n    listen: 127.0.0.1:0\n    " + setting + "\n    shards:\n"
	for _, name := range names {
		startShard := testenv.StartRedis
		if setting == memcached {
			startShard = testenv.StartMemcached
		}
		shard := startShard(t)
		p.shards, text = append(p.shards, shard), text+fmt.Sprintf("    - {name: %s, addr: %q}\n", name, shard.Addr)
	}
	if hasTLS {
		cert, key := testenv.Certificate(t)
		p.cert, text = cert, text+fmt.Sprintf("    tls: {cert_file: %q, key_file: %q}\n", cert, key)
	}
	cfg, err := config.Parse("compat.yaml", []byte(text))
	testenv.Check(t, err)
	running, err := proxy.New(cfg, proxy.WithLogger(slog.New(slog.DiscardHandler)))
	testenv.Check(t, err)
	go func() { _ = running.Serve() }()
	t.Cleanup(func() { testenv.Check(t, running.Shutdown(context.Background())) })
	p.admin = running.AdminAddr().String()
	if p.addr = running.Addr("p").String(); hasTLS {
		testenv.Secure(t, p.addr)
	}
	return p
}

// shardsUsed counts the shards that have been written to.
func (p pool) shardsUsed(t *testing.T) (n int) {
	for _, shard := range p.shards {
		if !strings.Contains(testenv.Dial(t, shard.Addr).Do("INFO", "persistence").String(), "rdb_changes_since_last_save:0\r") {
			n++
		}
	}
	return n
}

func run(t *testing.T, command string, variables ...string) {
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	defer cancel()
	words := strings.Fields(command)
	cmd := exec.CommandContext(ctx, words[0], words[1:]...)
	cmd.Env, cmd.WaitDelay = slices.Concat(os.Environ(), variables, []string{"PYTHONDONTWRITEBYTECODE=1"}), time.Second
	out, err := cmd.CombinedOutput()
	verdict := regexp.MustCompile(`(?m)^passed( [\d.]+)*$`).Find(out)
	if err != nil || verdict == nil {
		t.Fatalf("%v\n%s", err, out)
	}
	t.Logf("%s", verdict)
}

func TestMemcachedPrograms(t *testing.T) {
	for name, command := range map[string]string{"pymemcache and pylibmc": python + " python/memcached.py", "Dalli": "ruby ruby/memcached.rb"} {
		t.Run(name, func(t *testing.T) { run(t, command, "MEMCACHED="+start(t, memcached).addr) })
	}
}

func TestPrograms(t *testing.T) {
	for _, tc := range []struct {
		name, command, setting, db string
		shards                     int
	}{
		{"redis-py", python + " python/client.py", "", "0", 3},
		{"redis-py pipelines", python + " python/client.py emulated", emulate, "0", 3},
		{"ioredis", "node node/ioredis.js", "", "0", 3},
		{"node-redis", "node node/node-redis.js", "", "0", 3},
		{"phpredis", "php php/client.php", "", "0", 3},
		{"Sidekiq", "ruby ruby/jobs.rb", emulate, "0", 3},
		{"Sidekiq pinned", "ruby ruby/jobs.rb", "pins: [{db: 5, shard: b}]", "5", 1},
		{"Celery", python + " python/celery_jobs.py", "pins: [{db: 5, shard: b}]", "5", 1},
		{"RQ", python + " python/rq_jobs.py", `pins: [{prefix: "rq:", shard: c}]`, "0", 1},
		{"BullMQ", "node node/bullmq.js", `pins: [{prefix: "bull:", shard: b}]`, "0", 1},
	} {
		withAndWithoutTLS(t, tc.name, tc.setting, func(t *testing.T, p pool) {
			if p.cert == "" {
				run(t, tc.command, "REDIS_URL=redis://"+p.addr+"/"+tc.db)
			} else {
				run(t, tc.command, "REDIS_URL=rediss://"+p.addr+"/"+tc.db, "SSL_CERT_FILE="+p.cert, "NODE_EXTRA_CA_CERTS="+p.cert)
			}
			if got := p.shardsUsed(t); got != tc.shards {
				t.Errorf("it wrote to %d shards, want %d", got, tc.shards)
			}
		})
	}
}

func TestRedisExporter(t *testing.T) {
	p, addr := start(t, ""), testenv.FreeAddr(t)
	testenv.Dial(t, p.addr).Want("MSET hello 1 foo 2 bar 3", "+OK")
	exporter, err := localshard.Start(exec.CommandContext(t.Context(), "prometheus-redis-exporter",
		"-redis.addr", p.addr, "-web.listen-address", addr, "-check-keys", "f*", "-export-client-list"), localshard.Listening(addr))
	testenv.Check(t, err)
	defer exporter.Kill()

	req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+addr+"/metrics", nil)
	testenv.Check(t, err)
	res, err := http.DefaultClient.Do(req)
	testenv.Check(t, err)
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	testenv.Check(t, err)
	for _, want := range []string{
		"redis_up 1", `redis_db_keys{db="db0"} 3`, `redis_commands_total{cmd="mset"} 1`, "redis_connected_clients 2",
		`redis_key_value{db="db0",key="foo"} 2`, `redis_mode="standalone"`, `redis_exporter_last_scrape_error{err=""} 0`,
	} {
		if !strings.Contains(string(body), want) {
			t.Errorf("no %s in the scrape\n%s", want, exporter.Output())
		}
	}
}
