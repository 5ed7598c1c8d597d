package tracking

import (
	"bytes"

	"github.com/ringproxy/ringproxy/internal/redis/rights"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// IsInvalidation tells one from a shard's other pushes.
func IsInvalidation(push resp.Value) bool { return string(push.At(0).Text()) == "invalidate" }

// Visible leaves out of an invalidation the proxy's keys, and those that a user may not see. It returns nil if it was for no other.
func Visible(push resp.Value, user *rights.Rights) []byte {
	if !user.HidesKeys() && !bytes.Contains(push, []byte(topology.OwnPrefix)) || push.At(1).IsNull() {
		return push
	}
	var keys [][]byte
	for key := range push.At(1).All() {
		if !topology.IsOwnKey(key.Text()) && user.Sees(key.Text()) {
			keys = append(keys, key.Text())
		}
	}
	if keys == nil {
		return nil
	}
	return resp.AppendCommand(append(resp.AppendHeader(nil, '>', 2), push.At(0)...), keys...)
}
