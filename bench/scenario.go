package main

import (
	"context"
	"encoding/csv"
	"fmt"
	"net"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A scenario is one kind of load.
type scenario struct {
	name           string
	shards         int
	clients, depth int
	keys, size     int
	memcached      bool
	command        []string
	reconnects     bool // for each request
	goal           goal
	comparisons    []comparison
	// stretch lengthens rounds that would have too few requests for a p99, or to outweigh TLS handshakes.
	stretch time.Duration
}

const randomKey = "key:__rand_int__"

func keyName(i int) string { return fmt.Sprintf("key:%012d", i) }

var base = scenario{shards: 3, clients: 50, depth: 1, keys: 100_000, size: 64, command: []string{"GET", randomKey}, goal: noWorse, stretch: 1}

var scenarios = func() []scenario {
	vary := func(name string, change func(*scenario)) scenario {
		sc := base
		sc.name = name
		change(&sc)
		return sc
	}
	return []scenario{
		vary("get-depth-1", func(sc *scenario) {
			sc.goal, sc.stretch = goal{1.3, 1.1, 0}, 3
			sc.comparisons = []comparison{overPredixy, onEpollOverPredixy(1.35), costOfTLS, costOfCoalescing}
		}),
		vary("get-depth-16", func(sc *scenario) {
			sc.depth, sc.goal, sc.stretch = 16, goal{3.3, 2.1, 0}, 3
			sc.comparisons = []comparison{overPredixy, onEpollOverPredixy(1.6), costOfTLS, costOfCoalescing}
		}),
		vary("get-depth-64", func(sc *scenario) {
			sc.depth, sc.goal, sc.comparisons = 64, goal{7, 3.8, 0}, []comparison{overPredixy}
		}),
		vary("connect-each-time", func(sc *scenario) { sc.clients, sc.reconnects, sc.goal = 20, true, goal{leastPerCPU: 1.1} }),
		vary("1-client", func(sc *scenario) { sc.clients = 1 }),
		vary("1000-clients", func(sc *scenario) { sc.clients = 1000 }),
		vary("set", func(sc *scenario) { sc.command = []string{"SET", randomKey, strings.Repeat("v", sc.size)} }),
		vary("mget-100", func(sc *scenario) { sc.command = append([]string{"MGET"}, slices.Repeat([]string{randomKey}, 100)...) }),
		vary("16KiB", func(sc *scenario) { sc.keys, sc.size = 1000, 16<<10 }),
		vary("1MiB", func(sc *scenario) { sc.keys, sc.size, sc.stretch = 100, 1<<20, 3 }),
		vary("memcached-get", func(sc *scenario) { sc.memcached, sc.command = true, []string{"get", randomKey} }),
		vary("memcached-get-20", func(sc *scenario) {
			sc.memcached, sc.command = true, append([]string{"get"}, slices.Repeat([]string{randomKey}, 20)...)
		}),
		vary("100-shards", func(sc *scenario) { sc.shards, sc.keys = 100, 10_000 }),
	}
}()

func scenarioNames() string {
	var names []string
	for _, sc := range scenarios {
		names = append(names, sc.name)
	}
	for _, e := range experiments {
		names = append(names, e.name)
	}
	return strings.Join(names, ", ")
}

// A sample is one measurement. The last two figures are 0 for a direct connection.
type sample struct {
	perSecond, p50, p99   float64
	perCPUSecond, peakMiB float64
}

// calibrate warms the target up, and returns how many requests take it about d.
func (sc scenario) calibrate(t *target, d time.Duration) (int, error) {
	var last time.Duration
	for requests := 4 * sc.clients * sc.depth; ; requests *= 4 {
		began := time.Now()
		result, err := sc.measure(t, requests)
		took := time.Since(began)
		// Until the time grows with the requests, it is mostly that of connecting.
		if err != nil || took > d/8 && (last > 0 && took > 2*last || took > d) && result.perSecond < 1e9 {
			return max(sc.clients*sc.depth, int(result.perSecond*d.Seconds())), err
		}
		last = took
	}
}

func (sc scenario) measure(t *target, requests int) (result sample, err error) {
	before, err := t.cpuTime()
	if err != nil {
		return result, err
	}
	load := sc.load
	if sc.memcached {
		load = sc.loadMemcached
	}
	if result, err = load(t, requests); err != nil || t.pid == 0 {
		return result, err
	}
	after, err := t.cpuTime()
	if err != nil {
		return result, err
	}
	result.perCPUSecond = float64(requests) / (after - before).Seconds()
	result.peakMiB, err = t.memoryMiB(peak)
	return result, err
}

// load runs redis-benchmark, which fails on any error reply.
func (sc scenario) load(t *target, requests int) (result sample, err error) {
	host, port, err := net.SplitHostPort(t.addr)
	if err != nil {
		return result, err
	}
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Minute)
	defer cancel()
	args := strings.Fields(fmt.Sprintf("-h %s -p %s -c %d -P %d -n %d -r %d --csv", host, port, sc.clients, sc.depth, requests, sc.keys))
	if t.tls {
		args = append(args, "--tls", "--insecure")
	}
	if sc.reconnects {
		args = append(args, "-k", "0")
	}
	cmd := exec.CommandContext(ctx, "redis-benchmark", append(args, sc.command...)...)
	var stderr strings.Builder
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return result, fmt.Errorf("redis-benchmark on %s: %w: %s", t.name, err, &stderr)
	}
	rows, err := csv.NewReader(strings.NewReader(string(out))).ReadAll()
	if err != nil || len(rows) != 2 {
		return result, fmt.Errorf("redis-benchmark on %s printed %q", t.name, out)
	}
	for name, figure := range map[string]*float64{"rps": &result.perSecond, "p50_latency_ms": &result.p50, "p99_latency_ms": &result.p99} {
		if *figure, err = strconv.ParseFloat(rows[1][max(0, slices.Index(rows[0], name))], 64); err != nil {
			return result, fmt.Errorf("redis-benchmark gave no %s: %w", name, err)
		}
	}
	return result, nil
}
