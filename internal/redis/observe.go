package redis

import (
	"slices"
	"strings"

	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// redaction returns what stands for a command whose arguments may hold a password, or nil.
func (c *command) redaction() []byte {
	if c.route != refused && !c.allowed && !slices.Contains([]string{"auth", "hello", "migrate"}, c.Name) {
		return nil
	}
	return resp.Command(append(strings.Split(c.Name, "|"), "(redacted)")...)
}

// observe is for the slow log and the hot keys.
func (r *request) observe() {
	if r.cmd.redacted != nil {
		r.call.Remember(r.cmd.redacted)
		return
	}
	r.call.Remember(r.wire)
	if w := r.w; w.Hot != nil && len(r.cmd.Keys) > 0 && w.Hot.Due() {
		w.keys, _ = r.cmd.AppendKeys(relay.Recycle(w.keys), r.args)
		r.client.Sample(r.db, len(w.keys), func(i int) []byte { return r.args[w.keys[i]] })
	}
}

// KeyOf implements relay.Session.
func (s *session) KeyOf(request []byte) (db int, key []byte) {
	head := resp.ReadHead(request)
	args := slices.Concat(head.Args, make([][]byte, min(head.MoreArgs, maxKeyedArgs)))
	if cmd, _ := s.w.facts.table.lookup(args); cmd != nil && cmd.redacted == nil {
		if keys, _ := cmd.AppendKeys(nil, args); len(keys) > 0 {
			key = args[keys[0]]
		}
	}
	return s.db, key
}

// maxKeyedArgs bounds the arguments that KeyOf stands in for.
const maxKeyedArgs = 1024
