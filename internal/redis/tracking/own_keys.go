package tracking

import (
	"bytes"

	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// IsInvalidation tells one from a shard's other pushes.
func IsInvalidation(push resp.Value) bool { return string(push.At(0).Text()) == "invalidate" }

// WithoutOwnKeys leaves the proxy's keys out of an invalidation. It returns nil if it was for no other.
func WithoutOwnKeys(push resp.Value) []byte {
	if !bytes.Contains(push, []byte(topology.OwnPrefix)) {
		return push
	}
	var keys [][]byte
	for key := range push.At(1).All() {
		if !topology.IsOwnKey(key.Text()) {
			keys = append(keys, key.Text())
		}
	}
	if keys == nil {
		return nil
	}
	return resp.AppendCommand(append(resp.AppendHeader(nil, '>', 2), push.At(0)...), keys...)
}
