package simulation

import (
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// clearLeftovers is what the operator does when a plan is refused for them.
func (r *run) clearLeftovers(p *proxy, f file) {
	layout := p.layout
	if !f.auto {
		layout = r.newLayout(file{to: f.from})
	} else if layout.Mover != nil || p.dead || !p.pool.Permit().ValidAt(time.Now()) {
		return
	}
	r.clearOutside(layout)
}

// clearStrays deletes the keys that belong on their shard neither before the file's plan nor after it.
// The others are the proxy's to clear.
func (r *run) clearStrays() {
	r.oracle.count("strays cleared from a shard that has left")
	r.clearOutside(r.newLayout(file{to: r.file.from}), r.newLayout(file{to: r.file.to}))
}

// clearOutside deletes each key from the shards that no layout gives it to. None may be its last write.
func (r *run) clearOutside(layouts ...*topology.Layout) {
	for _, name := range shardNames {
		s := r.shards[string(name)]
		for _, k := range sortedKeys(s) {
			if k.DB == migrate.LastDB || slices.ContainsFunc(layouts, func(l *topology.Layout) bool { return l.Owner(k.DB, k.Bytes()).Name == s.name }) {
				continue
			}
			value := s.items[k].value
			delete(s.items, k)
			if f := r.oracle.fact(k); value == f.value && f.isRelic { // its owner has lost it, and its plan has ended
				f.waived = true
			} else if value == f.value && !f.waived && !r.oracle.isHeld(k) {
				r.oracle.fail("%v on %s was taken for a leftover", k, s.run)
			}
		}
	}
}
