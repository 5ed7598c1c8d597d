// Package scripts remembers the Lua that clients have sent, and loads it on the links that lack it.
// It knows nothing of sessions or routing. All of a pool's workers share a Store and its scripts.
package scripts

import (
	"bytes"
	"crypto/sha1"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/ringproxy/ringproxy/internal/abilities"
	"github.com/ringproxy/ringproxy/internal/redis/lua"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

var (
	lastScriptToken atomic.Uint64

	callsRedis   = regexp.MustCompile(`\b(?:redis|server)\s*(?:\.\s*p?call\b|\[)`)
	callsKeyless = regexp.MustCompile(`\b(?:redis|server)\s*\.\s*p?call\s*[(,]\s*["'](?i:s?publish|time|ping|echo)["']\s*[,)]`)
)

// A Script is Lua source that the proxy has seen. Any worker may use it.
type Script struct {
	source []byte
	// token stands for the script on the links that have loaded it. Changing it
	// has it loaded again.
	token       atomic.Uint64
	touchesKeys func() bool
	reach       func() *lua.Reach
	digest      func() string
	checked     func() *Script
	isWarnedOf  atomic.Bool
}

// maxRead is the longest script whose text is searched for undeclared keys.
const maxRead = 1 << 20

// New copies the source.
func New(source []byte) *Script {
	sc := &Script{source: bytes.Clone(source)}
	sc.touchesKeys = sync.OnceValue(func() bool {
		return len(callsRedis.FindAllIndex(sc.source, -1)) > len(callsKeyless.FindAllIndex(sc.source, -1))
	})
	sc.reach = sync.OnceValue(func() *lua.Reach {
		if len(sc.source) > maxRead {
			return new(lua.Reach)
		}
		return new(lua.Read(sc.source).Reach())
	})
	sc.digest = sync.OnceValue(func() string { return fmt.Sprintf("%x", sha1.Sum(sc.source)) })
	sc.checked = sync.OnceValue(sc.newChecked)
	sc.loadAgain()
	return sc
}

// NewForFullServers is New for a script that may write though the server is out of memory. That
// needs Redis 7.
func NewForFullServers(source string) *Script { return New([]byte("#!lua flags=allow-oom\n" + source)) }

// TouchesKeys reports whether the text calls anything that might.
func (sc *Script) TouchesKeys() bool { return sc.touchesKeys() }

// Reach returns the keys that it appears to use without declaring them.
func (sc *Script) Reach() *lua.Reach { return sc.reach() }

// Digest is its name for EVALSHA.
func (sc *Script) Digest() string { return sc.digest() }

// IsFirstWarning reports true once.
func (sc *Script) IsFirstWarning() bool { return !sc.isWarnedOf.Load() && !sc.isWarnedOf.Swap(true) }

func (sc *Script) loadAgain() { sc.token.Store(lastScriptToken.Add(1)) }

// LoadOn sends the source ahead of the script's first use on a link. A shard that
// is new or has restarted is reached by new links, so it gets the script in time,
// and nothing has to be retried out of order. The script may be nil.
func (sc *Script) LoadOn(link *relay.Link) {
	if sc != nil && !link.Shard().Abilities().Lacks(abilities.ScriptLoad) && link.Once(sc.token.Load()) {
		link.Send(resp.AppendCommand(nil, []byte("SCRIPT"), []byte("LOAD"), sc.source), shardlink.OnReply(func(reply resp.Value, _ *relay.Failure) {
			if reply.IsError() {
				sc.loadAgain()
			}
		}), nil, 0)
	}
}

// ByText turns an EVALSHA of the script into an EVAL, if the link's shard will not load scripts. The
// script is nil for any other request.
func (sc *Script) ByText(link *relay.Link, wire []byte) []byte {
	if sc == nil || !link.Shard().Abilities().Lacks(abilities.ScriptLoad) {
		return wire
	}
	n, body := resp.Value(wire).Items()
	name, body := resp.Next(body)
	_, body = resp.Next(body)
	eval := "EVAL" + string(name.Text()[len("EVALSHA"):]) // which keeps any _RO
	return append(resp.AppendBulk(resp.AppendBulk(resp.AppendArray(nil, n), eval), sc.source), body...)
}

// Receive implements relay.Receiver for EVALSHA.
func (sc *Script) Receive(call *relay.Call, _ int, reply []byte, failure *relay.Failure) {
	if resp.Value(reply).HasCode("NOSCRIPT") { // flushed behind the proxy's back
		sc.loadAgain()
	}
	shardlink.PassReply{}.Receive(call, 0, reply, failure)
}

// Eval gives the EVAL command that runs the script.
func (sc *Script) Eval(keys [][]byte, args ...[]byte) []byte {
	return resp.AppendCommand(nil, slices.Concat([][]byte{[]byte("EVAL"), sc.source, strconv.AppendInt(nil, int64(len(keys)), 10)}, keys, args)...)
}
