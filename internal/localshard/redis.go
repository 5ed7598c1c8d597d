package localshard

import (
	"context"
	"net"
	"os"
	"os/exec"
	"strings"
	"time"

	"github.com/alicebob/miniredis/v2"
	miniserver "github.com/alicebob/miniredis/v2/server"
)

// Redis starts a redis-server that saves nothing. Extra arguments override that.
func Redis(addr string, args ...string) (*Process, error) {
	return RedisFrom("redis-server", addr, args...)
}

// RedisFrom is Redis for another binary, such as Valkey's.
func RedisFrom(binary, addr string, args ...string) (*Process, error) {
	host, port, err := net.SplitHostPort(addr)
	if err != nil {
		return nil, err
	}
	// The directory only keeps the server from loading a dump.rdb that is lying
	// about. Removing it now leaves nothing behind even after kill -9.
	dir, err := os.MkdirTemp("", "ringproxy-shard-")
	if err != nil {
		return nil, err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	args = append([]string{"--bind", host, "--port", port, "--dir", dir, "--save", "", "--appendonly", "no"}, args...)
	return Start(exec.CommandContext(context.Background(), binary, args...), func(p *Process) bool {
		return strings.Contains(strings.ToLower(p.Output()), "ready to accept connections")
	})
}

// Embedded starts an imitation of Redis inside this process.
func Embedded() (addr string, stop func(), err error) {
	server := miniredis.NewMiniRedis()
	if err := server.StartAddr("127.0.0.1:0"); err != nil {
		return "", nil, err
	}
	// It answers every form of COMMAND with the same list, on which redis-cli aborts.
	server.Server().SetPreHook(func(peer *miniserver.Peer, name string, args ...string) bool {
		isDocs := strings.EqualFold(name, "command") && len(args) > 0 && strings.EqualFold(args[0], "docs")
		if isDocs {
			peer.WriteError("ERR unknown subcommand 'DOCS'")
		}
		return isDocs
	})
	// Its keys expire only when it is told that time has passed.
	done := make(chan struct{})
	go func() {
		ticker := time.NewTicker(20 * time.Millisecond)
		defer ticker.Stop()
		for last := time.Now(); ; {
			select {
			case now := <-ticker.C:
				server.FastForward(now.Sub(last))
				last = now
			case <-done:
				return
			}
		}
	}()
	return server.Addr(), func() { close(done); server.Close() }, nil
}
