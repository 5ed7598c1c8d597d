package redis

import (
	"slices"

	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// observe is for monitors, the advice, the slow log and the hot keys.
func (r *request) observe() {
	if r.w.monitors != nil {
		r.showMonitors()
	}
	if r.cmd.IsAdvised && r.tx == nil {
		r.countUse()
	}
	if r.cmd.Redacted != nil {
		r.call.KeepHead(r.cmd.Redacted)
		return
	}
	r.call.KeepHead(r.wire)
	if w := r.w; w.Hot != nil && len(r.cmd.Keys) > 0 && w.Hot.Due() {
		w.keys, _ = r.cmd.AppendKeys(relay.Recycle(w.keys), r.args)
		if len(w.keys) > 0 {
			w.tally.Sample(r.client.Layout, r.sender.DB(), r.args[w.keys[0]], w.Hot.Gap())
		}
		r.client.Sample(r.sender.DB(), len(w.keys), func(i int) []byte { return r.args[w.keys[i]] })
	}
}

// KeyOf implements relay.Session.
func (s *session) KeyOf(request []byte) (db int, key []byte) {
	head := resp.ReadHead(request)
	args := slices.Concat(head.Args, make([][]byte, min(head.MoreArgs, maxKeyedArgs)))
	if cmd, _ := s.w.server.commands.Lookup(args); cmd != nil && cmd.Redacted == nil {
		if keys, _ := cmd.AppendKeys(nil, args); len(keys) > 0 {
			key = args[keys[0]]
		}
	}
	return s.sender.DB(), key
}

// maxKeyedArgs bounds the arguments that KeyOf stands in for.
const maxKeyedArgs = 1024
