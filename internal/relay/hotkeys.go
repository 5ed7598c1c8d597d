package relay

import (
	"github.com/ringproxy/ringproxy/internal/hotkeys"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// Sample counts the n keys of a request for which the worker's sketch was due.
func (c *Client) Sample(db, n int, key func(i int) []byte) {
	c.worker.Hot.Sample(c.worker.Loop.Now(), n, func(i int) hotkeys.Key {
		name := key(i)
		return hotkeys.Key{DB: db, Name: name, Shard: c.Layout.Owner(db, name).Name}
	})
}

// noteLarge is for a finished call.
func (call *Call) noteLarge(size int) {
	w := call.client.worker
	if size >= minLarge && call.headSize > 0 {
		w.rememberLarge(call.head())
	}
	if w.Hot != nil && call.headSize > 0 && w.Hot.Notable(w.Loop.Now(), size) {
		c, shard := call.client, w.answeringShard()
		db, key := c.Session.KeyOf(call.head())
		if len(key) > 0 && len(key) <= hotkeys.MaxName { // a longer one may have been cut
			shard = c.Layout.Owner(db, key)
		}
		w.Hot.NoteReply(w.Loop.Now(), call.series.Name, hotkeys.Key{DB: db, Name: key, Shard: nameOf(shard)}, size)
	}
}

func nameOf(shard *topology.Shard) string {
	if shard == nil {
		return ""
	}
	return shard.Name
}

// HotKeys adds up the workers' sketches.
func (p *Pool) HotKeys(hide bool) *hotkeys.Summary {
	sum := hotkeys.NewSummary(hide)
	for _, w := range p.workers {
		w.Loop.Call(func() {
			if w.Hot != nil {
				sum.Add(w.Hot, w.Loop.Now())
			}
		})
	}
	return sum
}
