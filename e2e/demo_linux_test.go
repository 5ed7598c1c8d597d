package e2e

import (
	"bytes"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/ringproxy/ringproxy/internal/localshard"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

func TestDemoServesExpiresKeysAndLeavesNothing(t *testing.T) {
	for _, tc := range []struct {
		name, path, says string
		signal           syscall.Signal
		status           int
	}{
		{"real", os.Getenv("PATH"), "real redis-server", syscall.SIGINT, 0},
		{"killed", os.Getenv("PATH"), "real redis-server", syscall.SIGKILL, -1},
		{"embedded", "", "embedded", syscall.SIGTERM, 0},
	} {
		t.Run(tc.name, func(t *testing.T) {
			if tc.path != "" {
				testenv.Need(t, "redis-server")
			}
			addr, tmp := testenv.FreeAddr(t), t.TempDir()
			cmd := ringproxy(t, "PATH="+tc.path, "TMPDIR="+tmp, "demo", "--listen", addr, "--admin", "127.0.0.1:0")
			demo := startBinary(t, cmd, addr)
			c := testenv.Dial(t, addr)
			c.Send(abc("MSET @a 1 @b 2 @c 3"), "DBSIZE", abc("PEXPIRE @b 50"), "HELLO 3", "GET none", "INFO")
			c.Expect("+OK", ":3", ":1", "%7 ...", "_", "=...")
			awaitReply(t, c, "EXISTS "+keyB, ":0")
			contains(t, tool(t, "get "+keyA+"\n", "redis-cli", "-p", portOf(addr)), "1")
			contains(t, demo.Output(), tc.says, "redis-cli -p "+portOf(addr))

			testenv.Check(t, demo.Signal(tc.signal))
			equal(t, "exit status", demo.Wait(), tc.status)
			shards := regexp.MustCompile(`(?m)^  [abc]  (\S+)$`).FindAllStringSubmatch(demo.Output(), -1)
			equal(t, "shards", len(shards), 3)
			for _, shard := range shards {
				testenv.Eventually(t, "the shard has gone", func() bool { return !localshard.Listening(shard[1])(nil) })
			}
			for _, dir := range []string{tmp, cmd.Dir} {
				testenv.Eventually(t, "nothing is left in "+dir, func() bool { left, err := os.ReadDir(dir); return err == nil && len(left) == 0 })
			}
		})
	}
}

func TestTheREADMEAddsAShardToTheDemo(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "redis-server")
	addr, admin := testenv.FreeAddr(t), testenv.FreeAddr(t)
	cmd := ringproxy(t, "demo", "--listen", addr, "--admin", admin)
	demo, keys := startBinary(t, cmd, addr), fill(t, addr, 200)
	edit := regexp.MustCompile(`(?m)^echo .*>> ringproxy-demo.yaml`).FindString(readFile(t, "../README.md"))
	contains(t, demo.Output(), edit)
	tool(t, "", "sh", "-c", `cd "$0" && `+edit, cmd.Dir)
	status, out, _ := runBinary(t, "", "status", "--wait", "--admin", admin)
	equal(t, "the exit status", status, 0)
	contains(t, out, "migration: every key has moved\n", "\n  d  ")
	wantKeys(t, addr, keys)
}

func TestTheMemcachedDemo(t *testing.T) {
	status, _, message := runBinary(t, "", "PATH=", "demo", "--protocol", "memcached")
	equal(t, "the status without memcached", status, 1)
	contains(t, message, "needs memcached, which is not installed")

	testenv.Need(t, "memcached")
	addr := testenv.FreeAddr(t)
	demo := startBinary(t, ringproxy(t, "demo", "--protocol", "memcached", "--listen", addr, "--admin", "off"), addr)
	equal(t, "the reply", exchange(t, addr, "set k 0 0 1|v|get k"), "STORED|VALUE k 0 1|v|END")
	contains(t, demo.Output(), "real memcached processes")
}

// This stands in for the image: the static binary alone in a root directory, with
// the Dockerfile's user and variables, though on loopback.
func TestTheBinaryServesFromAnEmptyRoot(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("changing the root directory needs root")
	}
	testenv.Need(t, "chroot")
	dockerfile, err := os.ReadFile("../Dockerfile")
	testenv.Check(t, err)
	addr, admin := testenv.FreeAddr(t), testenv.FreeAddr(t)
	env := string(regexp.MustCompile(`(?m)^ENV (.*)$`).FindSubmatch(dockerfile)[1])
	env = strings.NewReplacer("0.0.0.0:6380", addr, "0.0.0.0:9380", admin).Replace(env)
	user := bytes.Fields(regexp.MustCompile(`(?m)^USER .*$`).Find(dockerfile))[1]

	ringproxy(t)
	testenv.Check(t, os.Chmod(binaryDir, 0o755))
	cmd := exec.CommandContext(t.Context(), "chroot", "--userspec="+string(user), binaryDir, "/ringproxy")
	cmd.Env = append(strings.Fields(env), "RINGPROXY_SHARDS="+strings.Join(addrsOf(startShards(t, 2)), ","))
	process := startBinary(t, cmd, addr)
	testenv.Dial(t, addr).Want("MSET a 1 b 2 c 3", "+OK")
	status, _ := httpGet(t, "http://"+admin+"/metrics")
	equal(t, "/metrics", status, http.StatusOK)
	testenv.Check(t, process.Signal(syscall.SIGTERM))
	equal(t, "exit status", process.Wait(), 0)
}
