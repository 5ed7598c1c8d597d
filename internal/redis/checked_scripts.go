package redis

import (
	"bytes"
	"fmt"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/advice"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/redis/scripts"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

func (s *session) checksScripts() bool { return s.client.Layout.Config.Scripts == config.Checked }

// A checkedRun is the receiver of a script's checked form.
type checkedRun struct {
	w      *worker
	layout *topology.Layout
	db     int
	script *scripts.Script
}

// checked returns the request for a script's checked form, the script to load for it, and its receiver.
func (r *request) checked(sc *scripts.Script, isByDigest bool) (wire []byte, load *scripts.Script, to relay.Receiver) {
	layout, form := r.client.Layout, sc.Checked()
	if wire = scripts.CheckedRequest(form, isByDigest, r.args, layout, r.sender.DB()); isByDigest {
		load = form
	}
	return wire, load, &checkedRun{r.w, layout, r.sender.DB(), sc}
}

// Receive implements relay.Receiver.
func (c *checkedRun) Receive(call *relay.Call, part int, reply []byte, failure *relay.Failure) {
	form := c.script.Checked()
	if failure == nil && resp.Value(reply).Kind() == '-' {
		reply = bytes.ReplaceAll(reply, []byte(form.Digest()), []byte(c.script.Digest()))
		if stray, ok := scripts.ReadStray(reply); ok {
			c.fail(call, stray)
			return
		}
	}
	form.Receive(call, part, reply, failure)
}

func (c *checkedRun) fail(call *relay.Call, stray scripts.Stray) {
	var span advice.Span
	if span.NeedOneShard(); stray.Declared != nil && !stray.IsEveryKey {
		span.Add(c.layout, c.db, stray.Declared)
		span.Add(c.layout, c.db, stray.Key)
	} else if c.layout.IsPinned(c.db) { // it has reached for another
		span.AddPool(c.layout, c.db)
	} else {
		span.AddDatabase(c.layout, c.db)
	}
	c.w.tally.Count(useScript, &span)
	problem := "it declares no key, and reached for " + advice.Quote(stray.Key)
	if stray.Declared != nil {
		problem = fmt.Sprintf("it declares %s, and reached for %s, which can be on another shard", advice.Quote(stray.Declared), advice.Quote(stray.Key))
	}
	shardlink.Fail(call, metrics.CrossShard, fmt.Sprintf("CROSSSHARD script %s was stopped: %s; its earlier writes stay. %s", c.script.Digest(), problem, span.Remedies()))
}
