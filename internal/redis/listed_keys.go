package redis

import (
	"bytes"
	"slices"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

func (r *request) keys() {
	s := r.session
	r.askTwice(r.sender.DatabaseShards(), func(dst []byte, replies *command.Replies) ([]byte, int) {
		for i, part := range replies.Parts {
			replies.Parts[i] = s.visibleKeys(part)
		}
		return command.Concatenate(dst, replies)
	})
}

// visibleKeys leaves out those that the user may not see. It leaves out the proxy's own where they are
// among the clients': in a Cluster, as the locks of emulated moves, and as the record that reshard: auto keeps.
func (s *session) visibleKeys(list resp.Value) resp.Value {
	layout := s.client.Layout
	hidesOwn := (layout.SlotMaps() != nil || s.sender.Emulates() || layout.Config.Reshard == config.Auto) && bytes.Contains(list, []byte(topology.OwnPrefix))
	if list.Kind() != '*' || !hidesOwn && !s.sender.Rights.HidesKeys() {
		return list
	}
	kept := slices.DeleteFunc(slices.Collect(list.All()), func(key resp.Value) bool {
		return hidesOwn && topology.IsOwnKey(key.Text()) || !s.sender.Rights.Sees(key.Text())
	})
	return append(resp.AppendArray(nil, len(kept)), slices.Concat(kept...)...)
}
