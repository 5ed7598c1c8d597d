package cli

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os/exec"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/localshard"
	"github.com/ringproxy/ringproxy/proxy"
)

func demoCommand() *cobra.Command {
	var listen, admin, protocol string
	var across crossShardFlags
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Serve on three throwaway local shards",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			signals := catchSignals()
			kind, start, err := demoShards(config.Protocol(protocol))
			if err != nil {
				return err
			}
			pool := config.Pool{Listen: listen, Protocol: config.Protocol(protocol)}
			across.applyTo(&pool)
			for _, name := range []string{"a", "b", "c"} {
				addr, stop, err := start()
				if err != nil {
					return failed(fmt.Errorf("cannot start a demo shard: %w", err))
				}
				defer stop()
				pool.Shards = append(pool.Shards, config.Shard{Name: name, Addr: addr})
			}
			cfg, err := resolvePool(pool, admin)
			if err != nil {
				return err
			}
			log := slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{Level: slog.LevelWarn}))
			r := runner{signals: signals, log: log, config: cfg, bound: func(p *proxy.Proxy) { welcome(cmd.OutOrStdout(), p, kind, pool) }}
			return failed(r.run())
		},
	}
	cmd.Flags().StringVar(&listen, "listen", defaultListen, "the `address` for clients")
	cmd.Flags().StringVar(&admin, "admin", config.DefaultAdmin, "the `address` for the status page, metrics and health checks, or off")
	cmd.Flags().StringVar(&protocol, "protocol", string(config.Redis), "redis or memcached")
	across.addTo(cmd)
	return cmd
}

type shardStarter func() (addr string, stop func(), err error)

func demoShards(protocol config.Protocol) (kind string, start shardStarter, err error) {
	installed := func(program string) bool { _, err := exec.LookPath(program); return err == nil }
	switch {
	case protocol == config.Redis && installed("redis-server"):
		return "real redis-server processes", asProcess(localshard.Redis), nil
	case protocol == config.Redis:
		return "embedded imitations of Redis, as redis-server is not installed", localshard.Embedded, nil
	case protocol != config.Memcached:
		return "", nil, errors.New("--protocol must be redis or memcached")
	case installed("memcached"):
		return "real memcached processes", asProcess(localshard.Memcached), nil
	}
	return "", nil, failed(errors.New("the memcached demo needs memcached, which is not installed; try apt-get install memcached, or brew install memcached"))
}

func asProcess(start func(addr string, args ...string) (*localshard.Process, error)) shardStarter {
	return func() (addr string, stop func(), err error) {
		if addr, err = localshard.FreeAddr(); err != nil {
			return "", nil, err
		}
		process, err := start(addr)
		if err != nil {
			return "", nil, err
		}
		return addr, process.Kill, nil
	}
}

// examples gives commands to try against addr.
func examples(protocol config.Protocol, addr net.Addr) []string {
	cli, nc := "  redis-cli -s "+addr.String(), "nc -U "+addr.String()
	if tcp, ok := addr.(*net.TCPAddr); ok {
		host := "127.0.0.1"
		if cli = fmt.Sprint("  redis-cli -p ", tcp.Port); !tcp.IP.IsUnspecified() && tcp.IP.String() != host {
			host = tcp.IP.String()
			cli += " -h " + host
		}
		nc = fmt.Sprint("nc ", host, " ", tcp.Port)
	}
	if protocol == config.Memcached {
		return []string{`  printf 'set hello 0 0 2\r\nhi\r\nget hello foo\r\nquit\r\n' | ` + nc}
	}
	return []string{cli + " mset hello 1 foo 2 bar 3", cli + " mget hello foo bar"}
}

func welcome(w io.Writer, p *proxy.Proxy, kind string, pool config.Pool) {
	addr := p.Addr(flagPool)
	lines := []string{fmt.Sprintf("ringproxy is serving three shards on %s.", addr), "The shards are " + kind + ":", ""}
	for _, s := range pool.Shards {
		lines = append(lines, "  "+s.Name+"  "+s.Addr)
	}
	lines = append(append(lines, "", "Try, in another terminal:", ""), examples(pool.Protocol, addr)...)
	if admin, ok := p.AdminAddr().(*net.TCPAddr); ok {
		lines = append(lines, "  curl -s http://"+admin.String()+"/metrics | grep shard_requests", "", "The status page is at http://"+admin.String()+"/")
	}
	_, _ = fmt.Fprintln(w, strings.Join(append(lines, "", "Ctrl-C stops it. Nothing is saved."), "\n"))
}
