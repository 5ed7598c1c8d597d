package migrate

import (
	"context"
	"sync"

	"github.com/ringproxy/ringproxy/internal/topology"
)

// A History is what a proxy has learnt of the keys under one plan. It outlasts a reload, and
// so the Mover, but is good only until another plan has had its turn.
type History struct {
	used usedKeys

	mu      sync.Mutex
	indexes map[string]*index // by source
}

func (h *History) indexOf(source *topology.Shard) *index {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.indexes == nil {
		h.indexes = map[string]*index{}
	}
	if h.indexes[source.Name] == nil {
		h.indexes[source.Name] = &index{}
	}
	return h.indexes[source.Name]
}

// Close ends any connections that follow the sources' writes. A nil History has none.
func (h *History) Close() {
	if h == nil {
		return
	}
	ended, cancel := context.WithCancel(context.Background())
	cancel()
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, ix := range h.indexes {
		if end := ix.stopFollowing(); end != nil {
			_ = end(ended)
		}
	}
}
