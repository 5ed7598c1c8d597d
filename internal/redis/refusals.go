package redis

import (
	"regexp"
	"strings"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// unknownName matches the start of an error whose name looks like a command's, and so not like a password.
var unknownName = regexp.MustCompile(`^ERR unknown (?:sub)?command '[A-Za-z._-]{1,24}'`)

// Explain implements relay.Protocol.
func (w *worker) Explain(reason metrics.Reason, reply []byte, showsKeys bool) (code, text string) {
	text = resp.Value(reply).String()
	switch code, _, _ = strings.Cut(text, " "); {
	case reason == metrics.UnknownCommand && !showsKeys: // its name may be a key in the wrong place
		text = ""
	case reason == metrics.UnknownCommand:
		text = unknownName.FindString(text)
	case reason == metrics.CrossShard && !showsKeys:
		text = "its keys are not on one shard; ringproxy advise says what to set"
	}
	return code, text
}
