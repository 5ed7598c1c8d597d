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
			d := &demo{listen: listen, admin: admin, protocol: protocol, across: across, start: start}
			defer d.close()
			cfg, err := d.open()
			if err != nil {
				return err
			}
			log := slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{Level: slog.LevelWarn}))
			r := runner{signals: signals, log: log, config: cfg, watched: d.path, load: d.load, endsOnHangup: true}
			r.bound = func(p *proxy.Proxy) { welcome(cmd.OutOrStdout(), p, kind, cfg.Pools[flagPool], d.path) }
			return failed(r.run())
		},
	}
	cmd.Flags().StringVar(&listen, "listen", defaultListen, "the `address` for clients")
	cmd.Flags().StringVar(&admin, "admin", config.DefaultAdmin, "the `address` for the status page, metrics and health checks, or off")
	cmd.Flags().StringVar(&protocol, "protocol", string(config.Redis), "redis or memcached")
	across.addTo(cmd)
	return cmd
}

const imitations = "embedded imitations of Redis, as redis-server is not installed"

type shardStarter func() (addr string, stop func(), err error)

func demoShards(protocol config.Protocol) (kind string, start shardStarter, err error) {
	installed := func(program string) bool { _, err := exec.LookPath(program); return err == nil }
	switch {
	case protocol == config.Redis && installed("redis-server"):
		return "real redis-server processes", asProcess(localshard.Redis), nil
	case protocol == config.Redis:
		return imitations, localshard.Embedded, nil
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

func welcome(w io.Writer, p *proxy.Proxy, kind string, pool config.Pool, file string) {
	addr := p.Addr(flagPool)
	lines := []string{fmt.Sprintf("ringproxy is serving three shards on %s.", addr), "The shards are " + kind + ":", ""}
	for _, s := range pool.Shards {
		lines = append(lines, "  "+s.Name+"  "+s.Addr)
	}
	lines = append(append(lines, "", "Try, in another terminal:", ""), examples(pool.Protocol, addr)...)
	admin, hasAdmin := p.AdminAddr().(*net.TCPAddr)
	if hasAdmin {
		lines = append(lines, "  curl -s http://"+admin.String()+"/metrics | grep shard_requests")
	}
	if kind == imitations {
		file = "" // they lack what a move needs
	}
	if file != "" {
		lines = append(lines, "", "Add a shard, and its keys move to it:", "", "  echo '"+demoLine("d")+"' >> "+file)
	}
	if file != "" && hasAdmin {
		lines = append(lines, strings.TrimSuffix("  ringproxy status --wait --admin "+admin.String(), " --admin "+config.DefaultAdmin))
	}
	if hasAdmin {
		lines = append(lines, "", "The status page is at http://"+admin.String()+"/")
	}
	_, _ = fmt.Fprintln(w, strings.Join(append(lines, "", "Ctrl-C stops it. Nothing is saved."), "\n"))
}
