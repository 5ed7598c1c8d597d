package cli

import (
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
	var listen, admin string
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Serve on three throwaway local shards",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			signals := catchSignals()
			kind, start := "real redis-server processes", startRedis
			if _, err := exec.LookPath("redis-server"); err != nil {
				kind, start = "embedded imitations of Redis, as redis-server is not installed", localshard.Embedded
			}
			pool := config.Pool{Listen: listen}
			for _, name := range []string{"a", "b", "c"} {
				addr, stop, err := start()
				if err != nil {
					return failed(fmt.Errorf("cannot start a demo shard: %w", err))
				}
				defer stop()
				pool.Shards = append(pool.Shards, config.Shard{Name: name, Addr: addr})
			}
			cfg, err := resolveFlags(&config.Config{Admin: config.Admin{Listen: admin}, Pools: map[string]config.Pool{flagPool: pool}})
			if err != nil {
				return err
			}
			log := slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{Level: slog.LevelWarn}))
			r := runner{signals: signals, log: log, config: cfg, bound: func(p *proxy.Proxy) { welcome(cmd.OutOrStdout(), p, kind, pool.Shards) }}
			return failed(r.run())
		},
	}
	cmd.Flags().StringVar(&listen, "listen", defaultListen, "the `address` for clients")
	cmd.Flags().StringVar(&admin, "admin", config.DefaultAdmin, "the `address` for metrics and health checks, or off")
	return cmd
}

func startRedis() (addr string, stop func(), err error) {
	if addr, err = localshard.FreeAddr(); err != nil {
		return "", nil, err
	}
	process, err := localshard.Redis(addr)
	if err != nil {
		return "", nil, err
	}
	return addr, process.Kill, nil
}

func welcome(w io.Writer, p *proxy.Proxy, kind string, shards []config.Shard) {
	addr := p.Addr(flagPool)
	lines := []string{fmt.Sprintf("ringproxy is serving three shards on %s.", addr), "The shards are " + kind + ":", ""}
	for _, s := range shards {
		lines = append(lines, "  "+s.Name+"  "+s.Addr)
	}
	cli := "  redis-cli -s " + addr.String()
	if tcp, ok := addr.(*net.TCPAddr); ok {
		cli = fmt.Sprint("  redis-cli -p ", tcp.Port)
		if !tcp.IP.IsUnspecified() && tcp.IP.String() != "127.0.0.1" {
			cli += " -h " + tcp.IP.String()
		}
	}
	lines = append(lines, "", "Try, in another terminal:", "", cli+" mset hello 1 foo 2 bar 3", cli+" mget hello foo bar")
	if admin, ok := p.AdminAddr().(*net.TCPAddr); ok {
		lines = append(lines, "  curl -s http://"+admin.String()+"/metrics | grep shard_requests")
	}
	_, _ = fmt.Fprintln(w, strings.Join(append(lines, "", "Ctrl-C stops it. Nothing is saved."), "\n"))
}
