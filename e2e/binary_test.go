package e2e

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/ringproxy/ringproxy/internal/localshard"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

var (
	binaryDir   string
	buildBinary = sync.OnceValues(func() (path string, err error) {
		if binaryDir, err = os.MkdirTemp("", "ringproxy-e2e-"); err != nil {
			return "", err
		}
		path = filepath.Join(binaryDir, "ringproxy")
		cmd := exec.CommandContext(context.Background(), "go", "build", "-o", path, "..")
		cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
		if out, err := cmd.CombinedOutput(); err != nil {
			return "", fmt.Errorf("%w: %s", err, out)
		}
		return path, nil
	})
)

func removeBinary() { _ = os.RemoveAll(binaryDir) }

// ringproxy prepares the static binary to run in an empty directory. Leading
// arguments of the form NAME=value go into its environment.
func ringproxy(t testing.TB, args ...string) *exec.Cmd {
	t.Helper()
	path, err := buildBinary()
	testenv.Check(t, err)
	env := os.Environ()
	for len(args) > 0 && strings.Contains(args[0], "=") && args[0][0] != '-' {
		env, args = append(env, args[0]), args[1:]
	}
	cmd := exec.CommandContext(t.Context(), path, args...)
	cmd.Dir, cmd.Env = t.TempDir(), env
	return cmd
}

func runBinary(t testing.TB, stdin string, args ...string) (status int, stdout, stderr string) {
	t.Helper()
	cmd := ringproxy(t, args...)
	var out, errs strings.Builder
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(stdin), &out, &errs
	if err := cmd.Run(); cmd.ProcessState == nil {
		t.Fatal(err)
	}
	return cmd.ProcessState.ExitCode(), out.String(), errs.String()
}

func startBinary(t testing.TB, cmd *exec.Cmd, addr string) *localshard.Process {
	t.Helper()
	process, err := localshard.Start(cmd, localshard.Listening(addr))
	testenv.Check(t, err)
	t.Cleanup(process.Kill)
	return process
}

func writeFile(t testing.TB, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "ringproxy.yaml")
	testenv.Check(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func TestCommandLineOutputsAndExitStatuses(t *testing.T) {
	t.Parallel()
	unreachable := []string{testenv.FreeAddr(t), testenv.FreeAddr(t), testenv.FreeAddr(t)}
	good := writeFile(t, configText(unreachable))
	twoPools := writeFile(t, configText(unreachable)+"  q: {listen: '127.0.0.1:0', shards: [{name: z, addr: '127.0.0.1:1'}]}\n")
	idle := writeFile(t, configText(unreachable, "ring: {distribution: ketama, vnodes: 4096}", "listen: 6390"))
	bad := writeFile(t, "pools:\n  p:\n    listn: 127.0.0.1:1\n")
	busy := scriptedShard(t, replying(nil))
	for _, tc := range []struct {
		args, stdin    string
		status         int
		stdout, stderr string
	}{
		{args: "", stdout: "Try it, on three throwaway shards:\n\n  ringproxy demo\n"},
		{args: "version", stdout: "ringproxy "},
		{args: "check -c " + good, stdout: "The configuration is valid.\npool p "},
		{args: "RINGPROXY_CONFIG=" + good + " check", stdout: "The configuration is valid."},
		{args: "locate --config " + good + " hello foo bar", stdout: "hello\ta\nfoo\tb\nbar\tc\n"},
		{args: "locate -c " + good, stdin: "hello\r\n\nzebra", stdout: "hello\ta\n\tb\nzebra\tc\n"},
		{args: "locate -c " + twoPools + " --pool q k", stdout: "k\tz\n"},
		{args: "locate -c " + twoPools + " k", status: 2, stderr: "--pool must be one of: p, q"},
		{args: "check -c " + bad, status: 1, stderr: bad + `:3: unknown key "listn" under pools.p; did you mean "listen"?`},
		{args: "-c " + bad, status: 1, stderr: bad + ":3: "},
		{args: "check -c nowhere.yaml", status: 1, stderr: "nowhere.yaml"},
		{args: "check --shards valkey://127.0.0.1:6380,tcp://127.0.0.1:2", stdout: "The configuration is valid.\npool default "},
		{args: "check -c " + idle, stdout: "The configuration is valid.\npool p listens on 127.0.0.1:6390,", stderr: "warning: " + idle + ":5: pools.p.ring.vnodes: has no effect under distribution ketama"},
		{args: "locate --shards 127.0.0.1:1 k", stdout: "k\t127.0.0.1:1\n"},
		{args: "plan --shards 127.0.0.1:1 --to-shards 127.0.0.1:1,127.0.0.1:2", stdout: "pool default: about 50.6% of the keys move"},
		{args: "plan --shards 127.0.0.1:1 --to " + good, stdout: "pool p: about 100.0% of the keys move"},
		{args: "plan -c " + good + " --to-shards " + strings.Join(unreachable, ","), stdout: "pool default: no key moves"},
		{args: "check", status: 2, stderr: "--config"},
		{args: "locate -c " + good + " --db -1 k", status: 2, stderr: "--db must be at least 0"},
		{args: "convert", status: 2, stderr: "give twemproxy's file"},
		{args: "completion bash", stdout: "# bash completion"},
		{args: "completion nope", status: 2, stderr: "nope"},
		{args: "--nope", status: 2, stderr: "unknown flag"},
		{args: "dmeo", status: 2, stderr: "demo"},
		{args: "--listen 127.0.0.1:1", status: 2, stderr: "nothing to serve"},
		{args: "--shards localhost", status: 2, stderr: "--shards[0]: write host:port"},
		{args: "--shards 127.0.0.1:1 --pin bull:", status: 2, stderr: "write prefix=TEXT or db=NUMBER"},
		{args: "--shards 127.0.0.1:1 --pin prefix=a:,db=1", status: 2, stderr: "prefix=a: must come last"},
		{args: "--shards 127.0.0.1:1 --pin db=1 --pin db=1", status: 2, stderr: "--pin[1]: these keys are already pinned"},
		{args: "--shards 127.0.0.1:1 --cross-shard emulat", status: 2, stderr: `--cross-shard: "emulat" is not supported; did you mean "emulate"?`},
		{args: "RINGPROXY_PIN=db=1 -c " + good, status: 2, stderr: "set pins and cross_shard in the file"},
		{args: "advise --admin " + unreachable[0], status: 1, stderr: "no proxy answers"},
		{args: "--shards 127.0.0.1:1 -c " + good, status: 2, stderr: "not both"},
		{args: "--admin off --shards 127.0.0.1:1 --listen " + busy, status: 1, stderr: "address already in use"},
		{args: "-c " + good + " --admin " + busy, status: 1, stderr: "choose another with --admin"},
	} {
		status, stdout, stderr := runBinary(t, tc.stdin, strings.Fields(tc.args)...)
		if status != tc.status || !strings.HasPrefix(stdout, tc.stdout) || !strings.Contains(stderr, tc.stderr) ||
			(stdout == "") != (tc.stdout == "") || (stderr == "") != (tc.stderr == "") {
			t.Errorf("ringproxy %s: status %d\nstdout: %s\nstderr: %s", tc.args, status, stdout, stderr)
		}
	}
}

func TestTheVariableDoesNotOpenAnAdminPortThatTheFileCloses(t *testing.T) {
	t.Parallel()
	addr, busy := testenv.FreeAddr(t), scriptedShard(t, replying(nil))
	file := writeFile(t, strings.Replace(configText([]string{busy}, "listen: "+addr), "admin: {listen: '127.0.0.1:0'}", "admin: {listen: off}", 1))
	startBinary(t, ringproxy(t, "RINGPROXY_ADMIN="+busy, "-c", file), addr)
	testenv.Dial(t, addr).Want("PING", "+PONG")
}
