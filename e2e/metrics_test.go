package e2e

import (
	"math"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/localshard"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

func TestMetricsCountWhatHappened(t *testing.T) {
	f := start(t)
	a, b := f.dial(), f.dial()
	a.Send(abc("SET @a 1"), abc("GET @a"), abc("MGET @a @b @c"), abc("LPOP @a"), abc("RENAME @a @b"), "GET", "SAVE")
	a.Expect("+OK", "$1 1", "*3 ...", "-WRONGTYPE ...", "-CROSSSHARD ...", "-ERR ...", "-ERR ...")
	b.Send(abc("GET @b"), "made-up", "OBJECT made-up")
	b.Expect("$-1", "-ERR ...", "-ERR ...")

	for query, want := range map[string]float64{
		`requests_total`: 10, `requests_total command="get"`: 3, `requests_total command="unknown"`: 2,
		`request_duration_seconds_count command="get"`: 3, `request_duration_seconds_bucket command="mget" le="+Inf"`: 1,
		`errors_total`: 6, `errors_total reason="shard_error"`: 1, `errors_total reason="cross_shard"`: 1,
		`errors_total reason="refused"`: 1, `command_errors_total command="get" reason="bad_request"`: 1,
		`shard_requests_total shard="a"`: 4, `shard_request_duration_seconds_count shard="b"`: 2,
		`shard_errors_total shard="a" reason="shard_error"`: 1, `hits_total`: 2, `misses_total`: 3,
		`client_connections`: 2, `client_connections_accepted_total`: 2, `shard_up`: 3, `shard_links`: 4,
		`shard_sent_bytes_total shard="c"`: float64(len(resp.Command("INFO", "server")) + len(resp.Command("PING")) + len(resp.Command("MGET", keyC))),
	} {
		words := strings.Fields(query)
		equal(t, query, f.metric(words[0], words[1:]...), want)
	}
	equal(t, "ring shares", math.Round(f.metric("shard_ring_share")*1e6), 1e6)
	fromShard := f.metric("shard_received_bytes_total", `shard="c"`)
	a.Want("GET "+keyC, "$-1")
	equal(t, "bytes from the shard", f.metric("shard_received_bytes_total", `shard="c"`)-fromShard, float64(len("$-1\r\n")))
	received, sent := f.metric("client_received_bytes_total"), f.metric("client_sent_bytes_total")
	a.Raw("PING\n")
	a.Expect("+PONG")
	f.awaitMetric(received+5, "client_received_bytes_total")
	f.awaitMetric(sent+7, "client_sent_bytes_total")

	_, body := f.get("/metrics")
	for line := range strings.Lines(body) {
		if strings.Contains(line, "made-up") || strings.Contains(line, "command=") && strings.Contains(line, "shard=") {
			t.Errorf("bad labels in %s", line)
		}
	}
}

// startPrometheus runs a real one that scrapes the proxy, and returns a way to query it.
func startPrometheus(t *testing.T, f *fixture) (query func(string) string) {
	dir, addr := t.TempDir(), testenv.FreeAddr(t)
	file := filepath.Join(dir, "prometheus.yml")
	testenv.Check(t, os.WriteFile(file, []byte("scrape_configs:\n- {job_name: ringproxy, scrape_interval: 200ms, static_configs: [{targets: ['"+
		f.proxy.AdminAddr().String()+"']}]}\n"), 0o600))
	prometheus, err := localshard.Start(
		exec.CommandContext(t.Context(), "prometheus", "--config.file", file, "--storage.tsdb.path", dir, "--web.listen-address", addr),
		localshard.Listening(addr))
	testenv.Check(t, err)
	t.Cleanup(prometheus.Kill)
	return func(expr string) string {
		_, body := httpGet(t, "http://"+addr+"/api/v1/query?query="+url.QueryEscape(expr))
		return body
	}
}

func TestPrometheusAcceptsAndScrapesTheMetrics(t *testing.T) {
	t.Parallel()
	if testing.Short() {
		t.Skip("Prometheus takes five seconds to start scraping")
	}
	testenv.Need(t, "promtool", "prometheus")
	f := start(t)
	c := f.dial()
	c.Send("SET k v", "LPOP k")
	c.Expect("+OK", "-WRONGTYPE ...")

	_, body := f.get("/metrics")
	equal(t, "promtool's findings", tool(t, body, "promtool", "check", "metrics"), "")
	query := startPrometheus(t, f)
	testenv.Eventually(t, "Prometheus has scraped", func() bool {
		return strings.Contains(query(`sum(ringproxy_requests_total{pool="p"})`), `,"2"]`)
	})
}

func TestGetAndSetAllocateNothing(t *testing.T) {
	if goroutinesPerLink() > 0 || isRestless() {
		t.Skip("the promise is for the native drivers, and clients that stay put")
	}
	c := start(t).dial()
	const pairs = 300
	var batch []byte
	for i := range pairs {
		key := []string{keyA, keyB, keyC}[i%3]
		batch = resp.AppendCommand(resp.AppendCommand(batch, "SET", key, strings.Repeat("v", 64)), "GET", key)
	}
	replies := make([]byte, pairs*len("+OK\r\n$64\r\n\r\n")+pairs*64)
	// AllocsPerRun counts the whole process, and so the probes, but they do not allocate in every run.
	testenv.Eventually(t, "ten batches allocate nothing", func() bool {
		return testing.AllocsPerRun(10, func() {
			_, err := c.Write(batch)
			for got, n := 0, 0; got < len(replies) && err == nil; got += n {
				n, err = c.Read(replies[got:])
			}
			if err != nil {
				t.Fatal(err)
			}
		}) == 0
	})
}
