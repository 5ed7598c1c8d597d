//go:build compat

package compat

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/ringproxy/ringproxy/internal/cli"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

// A program runs against the Redis at addr, and asserts on its own results.
type program func(t *testing.T, addr string)

func external(command string) program {
	return func(t *testing.T, addr string) { run(t, command, "REDIS_URL=redis://"+addr+"/0") }
}

// advise returns the pool's part of advise --json, as it is and as lines for start.
func (p pool) advise(t *testing.T) (advice, setting string) {
	var out bytes.Buffer
	if status := cli.Run([]string{"advise", "--admin", p.admin, "--json"}, nil, &out, t.Output()); status != 0 {
		t.Fatalf("advise's status is %d", status)
	}
	var pools, settings map[string]json.RawMessage
	testenv.Check(t, json.Unmarshal(out.Bytes(), &pools))
	testenv.Check(t, json.Unmarshal(pools["p"], &settings))
	for key, value := range settings {
		setting += fmt.Sprintf("%s: %s\n    ", key, value)
	}
	return string(pools["p"]), setting
}

func TestTheAdviceFromOneShardMakesAProgramWorkOnThree(t *testing.T) {
	const (
		emulation   = `{"cross_shard":"emulate"}`
		databasePin = `{"pins":[{"db":0}]}`
		// A slow program takes long to run, or needs more than the Makefile's QUICK_CLIENTS.
		quick, slow = false, true
	)
	prefixPin := func(prefix string) string { return `{"pins":[{"prefix":"` + prefix + `"}]}` }
	for _, tc := range []struct {
		name   string
		run    program
		advice string
		isSlow bool
	}{
		{"Celery's shutdown", external(python + " python/celery_shutdown.py"), databasePin, slow},
		{"Celery", external(python + " python/celery_jobs.py"), databasePin, slow},
		{"Sidekiq", external("ruby ruby/jobs.rb"), emulation, slow},
		{"RQ", external(python + " python/rq_jobs.py"), prefixPin("rq:"), quick},
		{"BullMQ", external("node node/bullmq.js"), prefixPin("bull:"), quick},
		{"Bull", external("node node/bull.js"), prefixPin("bull:"), quick},
		{"Laravel's queue", external("php php/laravel.php queue"), prefixPin("laravel_database_queues:"), slow},
		{"Laravel's putMany", external("php php/laravel.php cache"), emulation, slow},
		{"Symfony", external("php php/symfony.php"), prefixPin("app:"), quick},
		{"django-redis", external(python + " python/django_cache.py"), emulation, slow},
		{"Keyv", external("node node/keyv.js"), emulation, quick},
		{"channels-redis", external(python + " python/channel_layer.py"), databasePin, slow},
		{"socket.io", external("node node/socket-io.js"), `{}`, quick},
		{"redlock", external("node node/redlock.js"), databasePin, quick},
		{"Redisson", redissonLocks, databasePin, quick},
		{"redis-py", external(python + " python/client.py emulated"), emulation, quick},
		{"phpredis", external("php php/multi.php phpredis"), emulation, quick},
		{"Predis", external("php php/multi.php predis"), emulation, quick},
		{"ioredis", external("node node/multi.js ioredis"), emulation, quick},
		{"node-redis", external("node node/multi.js redis"), emulation, quick},
	} {
		t.Run(tc.name, func(t *testing.T) {
			if tc.isSlow && testing.Short() {
				t.Skip("make compat runs it")
			}
			t.Parallel()
			t.Log("on Redis itself")
			tc.run(t, testenv.StartRedis(t).Addr)

			t.Log("on one shard")
			one := startShards(t, "", false, "a")
			tc.run(t, one.addr)
			advice, setting := one.advise(t)
			if advice != tc.advice {
				t.Errorf("the advice is %s, want %s", advice, tc.advice)
			}

			t.Log("on three shards, with", advice)
			three := start(t, setting)
			tc.run(t, three.addr)
			if more, _ := three.advise(t); more != `{}` {
				t.Errorf("there is further advice: %s", more)
			}
		})
	}
}

// redissonLocks sends scripts of the shape that Redisson's locks have. Each is taken and
// released by itself, but one script renews all that the client holds.
func redissonLocks(t *testing.T, addr string) {
	const (
		take  = `redis.call('hincrby', KEYS[1], ARGV[1], 1) return redis.call('pexpire', KEYS[1], ARGV[2])`
		renew = `local renewed = 0
			for _, lock in ipairs(KEYS) do
				if redis.call('hget', lock, ARGV[1]) then renewed = renewed + redis.call('pexpire', lock, ARGV[2]) end
			end
			return renewed`
		release = `redis.call('publish', KEYS[2], 0) return redis.call('hdel', KEYS[1], ARGV[1])`
	)
	client := redis.NewClient(&redis.Options{Addr: addr})
	defer client.Close()
	eval := func(script string, lease time.Duration, keys ...string) int {
		n, err := client.Eval(t.Context(), script, keys, "holder", lease.Milliseconds()).Int()
		testenv.Check(t, err)
		return n
	}
	locks := []string{"orders", "invoices", "stock", "mail", "reports", "users"}
	for _, lock := range locks {
		same(t, eval(take, time.Minute, lock), "1")
	}
	same(t, eval(renew, time.Hour, locks...), "6")
	for _, lock := range locks {
		same(t, client.PTTL(t.Context(), lock).Val() > time.Minute, "true")
		same(t, eval(release, 0, lock, "redisson_lock__channel:{"+lock+"}"), "1")
	}
	t.Log("passed")
}

// Symfony falls back on deleting the items itself when its script gets an error, as on a Cluster.
func TestSymfonyNeedsNoPinWhenScriptsAreChecked(t *testing.T) {
	p := start(t, "scripts: checked")
	external("php php/symfony.php")(t, p.addr)
	same(t, p.shardsUsed(t), "3")
}

func TestPhpredisFailsAtOnceInATransactionOverSeveralShards(t *testing.T) {
	p := start(t, "")
	external("php php/multi.php refused")(t, p.addr)
	same(t, p.shardsUsed(t), "0")
}

func TestRedisCLIIsToldToAskAShardForItsDump(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	dump := filepath.Join(t.TempDir(), "dump.rdb")
	out, err := exec.CommandContext(ctx, "redis-cli", "-u", "redis://"+start(t, "").addr, "--rdb", dump).CombinedOutput()
	if err == nil || !strings.Contains(string(out), "ask each shard itself, as with redis-cli -h SHARD --rdb") {
		t.Errorf("%v\n%s", err, out)
	}
}
