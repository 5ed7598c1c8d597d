// Package bytype is Lua that copies a key by what it holds, for servers that cannot read each
// other's dumps and for keys that are too large to dump. The servers pack and unpack the pieces, so
// to the proxy they are only bytes. They are never stored.
package bytype

import (
	"bytes"
	_ "embed"
	"regexp"

	"github.com/ringproxy/ringproxy/internal/resp"
)

var (
	//go:embed reader.lua
	reader string
	//go:embed digest.lua
	digest string
	//go:embed writer.lua
	writer string
)

// These go ahead of a script that uses their functions.
var (
	Reader   = Bare(reader)
	Digester = Reader + Bare(digest)
	Writer   = Bare(writer)
)

// Bare leaves out the lines of comment, since a script is sent each time that it runs.
func Bare(source string) string {
	return regexp.MustCompile(`(?m)^\s*(--.*\n)?`).ReplaceAllString(source, "")
}

// Plainly makes a script's errors its reply, without what each version would add to them.
func Plainly(source string) string {
	return "local ok, reply = pcall(function()\n" + source + `
end)
if ok or type(reply) == 'table' then return reply end
return {err = reply}`
}

// IsUnreadable reports whether a reply to RESTORE says that the dump is of another version.
func IsUnreadable(reply resp.Value) bool {
	return reply.IsError() && bytes.Contains(reply, []byte("DUMP payload version"))
}
