package cli

import (
	"crypto/sha256"
	"os"
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/proxy"
)

const watchInterval = 500 * time.Millisecond

func (r *runner) reloadWhenAsked(p *proxy.Proxy, hangups <-chan struct{}) {
	var ticks <-chan time.Time
	if r.watched != "" {
		ticks = time.Tick(watchInterval)
	}
	tried := r.digest()
	for seen := tried; ; {
		select {
		case _, open := <-hangups:
			if !open {
				return
			}
		case <-ticks:
			// Waiting for two equal looks keeps a half-written file from being served.
			previous := seen
			if seen = r.digest(); seen == tried || seen != previous {
				continue
			}
		}
		tried = r.digest()
		var loaded *config.Config
		if p.ReloadFrom(func() (cfg *config.Config, err error) { loaded, err = r.load(); return loaded, err }) == nil {
			r.latest.Store(loaded)
		}
	}
}

// digest goes by content, so it sees a swapped symlink as well as a write.
func (r *runner) digest() string {
	if r.watched == "" {
		return ""
	}
	sum := sha256.New()
	for _, path := range append(namedFiles(r.latest.Load()), r.watched) {
		content, _ := os.ReadFile(path) // a reload reports a file that cannot be read
		sum.Write(content)
	}
	return string(sum.Sum(nil))
}

// namedFiles lists the files that c refers to, whose content is part of the configuration.
func namedFiles(c *config.Config) (files []string) {
	for _, p := range c.Pools {
		files = append(files, p.TLS.CertFile, p.TLS.KeyFile, p.TLS.ClientCAFile, p.ShardTLS.CAFile, p.ShardTLS.CertFile, p.ShardTLS.KeyFile)
		for _, u := range p.Users {
			files = append(files, u.PasswordFile)
		}
		shards := p.Shards
		if p.MigrateFrom != nil {
			shards = slices.Concat(shards, p.MigrateFrom.Shards)
		}
		for _, s := range shards {
			files = append(files, s.PasswordFile)
		}
	}
	slices.Sort(files)
	return slices.DeleteFunc(slices.Compact(files), func(file string) bool { return file == "" })
}
