package command

import (
	"slices"

	"github.com/ringproxy/ringproxy/internal/keyspec"
)

var (
	// unrepeatable reads draw at random, or tell of the reads before them.
	unrepeatable = []string{"srandmember", "hrandfield", "zrandmember", "touch", "object|freq", "object|idletime"}
	// repeatable lists the newer reads that are known to be so. Any other may draw at random.
	repeatable = []string{"json.get", "json.mget", "bf.exists", "bf.mexists", "httl", "hpttl"}
)

func (c *Command) isRepeatable() bool {
	if c.Flags&keyspec.ReadOnly == 0 || c.Route != ByKey && c.Route != Split && c.Route != Emulable {
		return false
	}
	return slices.Contains(repeatable, c.Name) || !c.IsReported && !slices.Contains(unrepeatable, c.Name)
}
