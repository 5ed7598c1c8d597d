package e2e

import (
	"context"
	"fmt"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/ringproxy/ringproxy/internal/localshard"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

// tool runs a program, which must succeed, and returns all that it printed.
func tool(t testing.TB, stdin, program string, args ...string) string {
	t.Helper()
	testenv.Need(t, program)
	ctx, cancel := context.WithTimeout(t.Context(), 4*testenv.Patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Stdin = strings.NewReader(stdin)
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s %s: %v\n%s", program, args, err, out)
	}
	return string(out)
}

func portOf(addr string) string { return addr[strings.LastIndexByte(addr, ':')+1:] }

func TestRedisCLI(t *testing.T) {
	port := portOf(start(t).addr)
	cli := func(stdin string, args ...string) string {
		return tool(t, stdin, "redis-cli", append([]string{"-p", port}, args...)...)
	}
	var load []byte
	for i := range 1000 {
		load = resp.AppendCommand(load, "SET", fmt.Sprint("k", i), strings.Repeat("v", i))
	}
	contains(t, cli(string(load), "--pipe"), "errors: 0, replies: 1000")
	equal(t, "keys from --scan", strings.Count(cli("", "--scan"), "\n"), 1000)
	contains(t, cli("", "--bigkeys"), "Sampled 1000 keys", `k999"' has 999 bytes`)
	contains(t, cli("", "--memkeys"), "Sampled 1000 keys")
	contains(t, cli("hset h f v\nhgetall h\n", "-3", "--no-raw"), `1# "f" => "v"`)

	testenv.Need(t, "stdbuf")
	stat, err := localshard.Start(exec.CommandContext(t.Context(), "stdbuf", "-oL", "redis-cli", "-p", port, "--stat"),
		func(p *localshard.Process) bool { return strings.Contains(p.Output(), "\n1001 ") })
	testenv.Check(t, err)
	stat.Kill()
}

func TestRedisBenchmarkCompletesItsDefaultTests(t *testing.T) {
	out := tool(t, "", "redis-benchmark", "-p", portOf(start(t).addr), "-n", "200", "-r", "1000", "-c", "10", "--csv")
	contains(t, out, `"PING_INLINE"`, `"LRANGE_600`, `"MSET (10 keys)"`)
	if strings.Contains(out, "WARN") || strings.Contains(out, "ERR") {
		t.Error(out)
	}
}

func TestGoRedisWithDefaultOptions(t *testing.T) {
	client, ctx := redis.NewClient(&redis.Options{Addr: start(t).addr}), t.Context()
	defer client.Close()
	_, err := client.Pipelined(ctx, func(p redis.Pipeliner) error {
		for i := range 100 {
			p.Set(ctx, fmt.Sprint("k", i), i, time.Hour)
		}
		return p.HSet(ctx, "h", "f", "v").Err()
	})
	testenv.Check(t, err)
	equal(t, "MGET", fmt.Sprint(client.MGet(ctx, "k1", "none", "k99").Val()), "[1 <nil> 99]")
	equal(t, "HGETALL", client.HGetAll(ctx, "h").Val()["f"], "v")
	equal(t, "a script", redis.NewScript("return redis.call('GET', KEYS[1])").Run(ctx, client, []string{"k7"}).Val(), any("7"))
	info, err := client.ClientInfo(ctx).Result()
	testenv.Check(t, err)
	equal(t, "protocol", info.Resp, 3)
	keys := 0
	for range client.Scan(ctx, 0, "k*", 10).Iterator().Vals(ctx) {
		keys++
	}
	equal(t, "keys scanned", keys, 100)
}
