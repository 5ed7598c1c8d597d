//go:build linux

package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

func TestPackagesServeFromOutsideTheCheckout(t *testing.T) {
	dist, version := os.Getenv("TEST_DIST"), os.Getenv("TEST_VERSION")
	if dist == "" {
		t.Skip("make test-dist builds the packages and runs this")
	}
	dir, name := t.TempDir(), "ringproxy_"+version+"_linux_"+runtime.GOARCH
	contains(t, tool(t, "", "sh", "-c", `cd "$0" && sha256sum -c SHA256SUMS`, dist), name+".tar.gz: OK", ".deb: OK")
	debs, _ := filepath.Glob(dist + "/*_" + runtime.GOARCH + ".deb")
	equal(t, "packages for this machine", len(debs), 1)
	tool(t, "", "dpkg-deb", "--extract", debs[0], dir)
	tool(t, "", "tar", "-C", dir, "-xzf", filepath.Join(dist, name+".tar.gz"))
	contains(t, tool(t, "", "dpkg-deb", "--info", debs[0], "conffiles"), "/etc/ringproxy/ringproxy.yaml")
	contains(t, readFile(t, dir+"/lib/systemd/system/ringproxy.service"), "ExecStart=/usr/bin/ringproxy --config /etc/ringproxy/ringproxy.yaml")

	shard := testenv.StartRedis(t)
	for binary, completion := range map[string]string{
		"usr/bin/ringproxy": "usr/share/bash-completion/completions/ringproxy", name + "/ringproxy": name + "/completions/ringproxy.bash",
	} {
		binary = filepath.Join(dir, binary)
		equal(t, "the version", tool(t, "", binary, "version"), "ringproxy "+version+"\n")
		contains(t, tool(t, "", "go", "version", "-m", binary), "-pgo=")
		contains(t, tool(t, "", "bash", "-c", `. "$0" && complete -p ringproxy`, filepath.Join(dir, completion)), "__start_ringproxy")

		addr, admin := testenv.FreeAddr(t), testenv.FreeAddr(t)
		file := writeFile(t, strings.NewReplacer("127.0.0.1:6380", addr, "127.0.0.1:6379", shard.Addr).Replace(readFile(t, dir+"/etc/ringproxy/ringproxy.yaml")))
		cmd := exec.CommandContext(t.Context(), binary, "--config", file, "--admin", admin)
		cmd.Dir = dir
		startBinary(t, cmd, admin)
		equal(t, "redis-cli", tool(t, "set k v\nget k\n", "redis-cli", "-p", portOf(addr)), "OK\nv\n")
		status, script := httpGet(t, "http://"+admin+"/page/main.js")
		contains(t, fmt.Sprint(status, script), "200import")
	}
}
