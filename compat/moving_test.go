//go:build compat

package compat

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/admin"
	"github.com/ringproxy/ringproxy/internal/localshard"
	"github.com/ringproxy/ringproxy/internal/metrics/export"
	"github.com/ringproxy/ringproxy/internal/testenv"
	"github.com/ringproxy/ringproxy/proxy"
)

var still = flag.Bool("still", false, "move no key under the job queues, to tell their own faults from a migration's")

const (
	backlog = 300
	// jobsPerStep are enqueued and worked across each reload, and as many again after it.
	jobsPerStep = 25
	// bystanders are other keys. A queue may move all at once, and these keep the sweep going.
	bystanders = 1000
	// The rates are in keys a second. A slow sweep would take half a minute.
	slowSweep, fullSweep = 10, 400
)

// A queue is a job framework's two programs, and where it keeps its keys.
type queue struct {
	name, producer, worker string
	prefix                 string // of its keys
	db                     int
	pin                    string // without the shard; empty if a hash tag holds the keys together
}

func TestJobsRunOnceWhileTheirKeysMoveAndRollBack(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes half a minute")
	}
	const bull, rq = "node node/bullmq-moving.js ", python + " python/rq_moving.py "
	for _, q := range []queue{
		// This tag is on shard a of two, and on c of three.
		{name: "BullMQ by tag", producer: bull + "produce {jobs}", worker: bull + "work {jobs}", prefix: "{jobs}:"},
		{name: "BullMQ by prefix", producer: bull + "produce bull", worker: bull + "work bull", prefix: "bull:", pin: `prefix: "bull:"`},
		{name: "RQ", producer: rq + "produce", worker: rq + "work", prefix: "rq:", pin: `prefix: "rq:"`},
		{name: "Sidekiq", producer: "ruby ruby/moving.rb", worker: "sidekiq -r ./ruby/moving.rb -c 3", db: 5, pin: "db: 5"},
	} {
		t.Run(q.name, func(t *testing.T) {
			t.Parallel()
			p := startMovingPool(t, q)
			j := startJobs(t, q, p.proxy.Addr("p").String())
			p.wantKeysOnlyOn(small.home)

			j.across(func() { p.migrate(small, large, slowSweep) })
			if !*still {
				j.workUntil("some of the queue has moved", func() bool { return p.keysOn(large.home) > 0 })
				same(t, p.phase(), string(export.Moving))
			}
			for _, step := range [][2]layout{{large, small}, {small, large}, {large, small}} {
				j.across(func() { p.migrate(step[0], step[1], fullSweep) })
				if !*still {
					j.workUntil("every key has moved", func() bool { return p.phase() == export.Done })
					p.wantKeysOnlyOn(step[1].home)
				}
			}
			j.across(func() { p.reload(p.describe(small)) })
			j.finish()
			p.wantKeysOnlyOn(small.home)
		})
	}
}

// A layout is how many of the shards are in the pool, and which of them has the queue.
type layout struct{ shards, home int }

var small, large = layout{shards: 2, home: 0}, layout{shards: 3, home: 2}

type movingPool struct {
	t      *testing.T
	queue  queue
	proxy  *proxy.Proxy
	addrs  []string
	direct []*testenv.Conn // to each shard, in the queue's database
}

func startMovingPool(t *testing.T, q queue) *movingPool {
	p := &movingPool{t: t, queue: q}
	for range large.shards {
		addr := testenv.StartRedis(t).Addr
		c := testenv.Dial(t, addr)
		c.Want(fmt.Sprint("SELECT ", q.db), "+OK")
		p.addrs, p.direct = append(p.addrs, addr), append(p.direct, c)
	}
	var err error
	p.proxy, err = proxy.New(p.parse(p.describe(small)), proxy.WithLogger(slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn}))))
	testenv.Check(t, err)
	go func() { _ = p.proxy.Serve() }()
	t.Cleanup(func() { testenv.Check(t, p.proxy.Shutdown(context.Background())) })
	fill := "MSET"
	for i := range bystanders {
		fill += fmt.Sprint(" bystander", i, " 1")
	}
	testenv.Dial(t, p.proxy.Addr("p").String()).Want(fill, "+OK")
	return p
}

// describe gives a layout's settings, which suit both a pool and its migrate_from.
func (p *movingPool) describe(l layout) string {
	var shards []string
	for i, addr := range p.addrs[:l.shards] {
		shards = append(shards, fmt.Sprintf("{name: %c, addr: %q}", 'a'+i, addr))
	}
	text := "shards: [" + strings.Join(shards, ", ") + "]"
	if p.queue.pin != "" {
		text += fmt.Sprintf(", pins: [{%s, shard: %c}]", p.queue.pin, 'a'+l.home)
	}
	return text
}

func (p *movingPool) parse(settings string) *config.Config {
	cfg, err := config.Parse("compat.yaml", []byte("admin: {listen: '127.0.0.1:0'}\npools: {p: {listen: '127.0.0.1:0', "+settings+"}}"))
	testenv.Check(p.t, err)
	return cfg
}

func (p *movingPool) reload(settings string) { testenv.Check(p.t, p.proxy.Reload(p.parse(settings))) }

func (p *movingPool) migrate(from, to layout, rate int) {
	if !*still {
		p.t.Logf("moving from %d shards to %d, at %d keys a second", from.shards, to.shards, rate)
		p.reload(fmt.Sprintf("%s, migrate_from: {%s, keys_per_second: %d}", p.describe(to), p.describe(from), rate))
	}
}

func (p *movingPool) phase() export.Phase {
	req, err := http.NewRequestWithContext(p.t.Context(), http.MethodGet, "http://"+p.proxy.AdminAddr().String()+"/api/status", nil)
	testenv.Check(p.t, err)
	res, err := http.DefaultClient.Do(req)
	testenv.Check(p.t, err)
	defer res.Body.Close()
	var status admin.Status
	testenv.Check(p.t, json.NewDecoder(res.Body).Decode(&status))
	return status.Pools[0].Migration.Phase
}

// keysOn counts the queue's keys on a shard.
func (p *movingPool) keysOn(shard int) (n int) {
	for key := range p.direct[shard].Do("KEYS", p.queue.prefix+"*").All() {
		if !strings.HasPrefix(key.String(), "ringproxy:") {
			n++
		}
	}
	return n
}

func (p *movingPool) wantKeysOnlyOn(home int) {
	p.t.Helper()
	for shard := range p.direct {
		if n := p.keysOn(shard); (n > 0) != (shard == home) {
			p.t.Fatalf("shard %c has %d of the queue's keys, which belong on %c", 'a'+shard, n, 'a'+home)
		}
	}
}

// jobs drives a queue's programs through lists on a Redis of their own, the ledger, which
// no migration touches:
//
//	orders   the producer enqueues a job for each number, and exits at "end" once the queue is empty
//	permits  a job takes one before it returns, which keeps the backlog from shrinking
//	runs     a job adds its number as it starts
//	errors   what a framework has reported and carried on from
type jobs struct {
	t                *testing.T
	ledger           *testenv.Conn
	producer, worker *localshard.Process
	ordered          int
}

func startJobs(t *testing.T, q queue, proxyAddr string) *jobs {
	ledger := testenv.StartRedis(t).Addr
	launch := func(command string) *localshard.Process {
		ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
		t.Cleanup(cancel)
		words := strings.Fields(command)
		cmd := exec.CommandContext(ctx, words[0], words[1:]...)
		cmd.Env = append(os.Environ(), fmt.Sprintf("REDIS_URL=redis://%s/%d", proxyAddr, q.db), "LEDGER_URL=redis://"+ledger, "PYTHONDONTWRITEBYTECODE=1")
		process, err := localshard.Start(cmd, func(*localshard.Process) bool { return true })
		testenv.Check(t, err)
		t.Cleanup(func() {
			if process.Kill(); t.Failed() {
				t.Logf("%s:\n%.3000s", command, process.Output())
			}
		})
		return process
	}
	j := &jobs{t: t, ledger: testenv.Dial(t, ledger), producer: launch(q.producer), worker: launch(q.worker)}
	j.order(backlog)
	j.await("there is a backlog, and a worker", func() bool { return j.length("orders") == 0 && j.length("runs") > 0 })
	return j
}

func (j *jobs) length(list string) int {
	n, _ := j.ledger.Do("LLEN", list).Int()
	return int(n)
}

func (j *jobs) order(n int) {
	for range n {
		j.ledger.Want(fmt.Sprint("RPUSH orders ", j.ordered), ":...")
		j.ordered++
	}
}

func (j *jobs) permit(n int) { j.ledger.Want("RPUSH permits"+strings.Repeat(" go", n), ":...") }

func (j *jobs) await(what string, holds func() bool) {
	j.t.Helper()
	testenv.Eventually(j.t, what, func() bool {
		if reported := j.ledger.Do("LINDEX", "errors", "0").String(); reported != "" {
			j.t.Fatalf("after %d runs, the framework reported: %s", j.length("runs"), reported)
		}
		return holds()
	})
}

// workUntil enqueues jobs as fast as they are worked.
func (j *jobs) workUntil(what string, holds func() bool) {
	j.t.Helper()
	j.await(what, func() bool {
		if j.length("orders") == 0 && j.length("permits") == 0 {
			j.order(2)
			j.permit(2)
		}
		return holds()
	})
}

// across keeps both programs busy during an event, and wants them to go on after it.
func (j *jobs) across(event func()) {
	j.t.Helper()
	j.order(jobsPerStep)
	j.permit(jobsPerStep)
	event()
	enough := j.ordered + jobsPerStep
	j.workUntil("more jobs have been enqueued and worked", func() bool { return j.ordered > enough })
}

// finish works off the backlog, and wants every job to have run once.
func (j *jobs) finish() {
	j.permit(j.ordered)
	j.ledger.Want("RPUSH orders end", ":...")
	j.await("every job has run", func() bool { return j.length("runs") >= j.ordered })
	j.await("the queue is empty", func() bool { return strings.Contains(j.producer.Output(), "passed") })
	testenv.Check(j.t, j.worker.Signal(syscall.SIGTERM))
	same(j.t, fmt.Sprint("exit statuses ", j.producer.Wait(), j.worker.Wait()), "exit statuses 0 0")
	same(j.t, j.ledger.Do("LINDEX", "errors", "0").String(), "")
	runs := map[string]int{}
	for number := range j.ledger.Do("LRANGE", "runs", "0", "-1").All() {
		runs[number.String()]++
	}
	for number := range j.ordered {
		if n := runs[strconv.Itoa(number)]; n != 1 {
			j.t.Errorf("job %d ran %d times", number, n)
		}
	}
	same(j.t, j.length("runs"), strconv.Itoa(j.ordered))
	j.t.Logf("%d jobs", j.ordered)
}
