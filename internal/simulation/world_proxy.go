package simulation

import (
	"slices"
	"strings"
	"time"

	"github.com/ringproxy/ringproxy/internal/metrics/export"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// FleetPrefix starts the keys that a World's fleet has in etcd.
const FleetPrefix = "/p/"

// A Proxy is a member of a World's fleet. It must be stopped before its bubble ends.
type Proxy struct{ proxy *proxy }

// StartProxy starts one whose file has the layout that [World.Layout] would give.
func (w World) StartProxy(name, from, to string) (p Proxy) {
	w.world.locked(func() { p.proxy = w.world.startProxy(name, file{from: from, to: to, rate: KeysPerSecond}, true) })
	return p
}

// Reload gives it another file.
func (p Proxy) Reload(from, to string) error {
	return p.proxy.reload(file{from: from, to: to, rate: KeysPerSecond})
}

// Report is what ringproxy status would show.
func (p Proxy) Report() export.Report { return p.proxy.report() }

// Get is a client's read, which gives "" for a miss.
func (p Proxy) Get(k topology.Key) (string, error) {
	var found item
	if err := p.proxy.command("get", k, false, func(s *shard) { found, _ = s.get(k) }); err != nil {
		return "", err
	}
	return found.value, nil
}

// HasLogged reports whether a line of its log has a text.
func (p Proxy) HasLogged(text string) (has bool) {
	p.proxy.locked(func() {
		has = slices.ContainsFunc(p.proxy.events, func(line string) bool {
			return strings.Contains(line, " proxy="+p.proxy.name+" ") && strings.Contains(line, text)
		})
	})
	return has
}

// CutOffFromEtcd fails its calls to etcd for a time.
func (p Proxy) CutOffFromEtcd(d time.Duration) {
	p.proxy.locked(func() { p.proxy.cutOffUntil = time.Now().Add(d) })
}

// Kill ends it with no word to any server.
func (p Proxy) Kill() { p.proxy.locked(p.proxy.kill) }

// Stop shuts it down in order, and waits for that.
func (p Proxy) Stop() {
	p.proxy.end()
	p.proxy.tasks.Wait()
	p.proxy.pool.Close()
}
