package redis

import (
	"bytes"
	"crypto/sha1"
	"encoding/hex"
	"regexp"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// Past either limit the oldest scripts are forgotten. They still run on the shards
// that have them.
const (
	maxScripts     = 10_000
	maxScriptBytes = 64 << 20
)

var (
	lastScriptToken atomic.Uint64

	callsRedis   = regexp.MustCompile(`\b(?:redis|server)\s*(?:\.\s*p?call\b|\[)`)
	callsKeyless = regexp.MustCompile(`\b(?:redis|server)\s*\.\s*p?call\s*[(,]\s*["'](?i:s?publish|time|ping|echo)["']\s*[,)]`)
)

// A script is Lua source that the proxy has seen. Any worker may use it.
type script struct {
	source []byte
	// token stands for the script on the links that have loaded it. Changing it
	// has it loaded again.
	token atomic.Uint64
	// touchesKeys reports whether the text calls anything that might.
	touchesKeys func() bool
}

func newScript(source []byte) *script {
	sc := &script{source: bytes.Clone(source)}
	sc.touchesKeys = sync.OnceValue(func() bool {
		return len(callsRedis.FindAllIndex(sc.source, -1)) > len(callsKeyless.FindAllIndex(sc.source, -1))
	})
	sc.distrust()
	return sc
}

func (sc *script) distrust() { sc.token.Store(lastScriptToken.Add(1)) }

// loadOn sends the source ahead of the script's first use on a link. A shard that
// is new or has restarted is reached by new links, so it gets the script in time,
// and nothing has to be retried out of order. The script may be nil.
func (sc *script) loadOn(link *relay.Link) {
	if sc != nil && link.Once(sc.token.Load()) {
		link.Send(resp.AppendCommand(nil, []byte("SCRIPT"), []byte("LOAD"), sc.source), receiverFunc(func(reply resp.Value, _ *relay.Failure) {
			if reply.IsError() {
				sc.distrust()
			}
		}), nil, 0)
	}
}

// Receive implements relay.Receiver for EVALSHA.
func (sc *script) Receive(call *relay.Call, _ int, reply []byte, failure *relay.Failure) {
	if resp.Value(reply).HasCode("NOSCRIPT") { // flushed behind the proxy's back
		sc.distrust()
	}
	if !passError(call, reply, failure) {
		call.Finish(reply)
	}
}

// call gives the EVAL command that runs the script.
func (sc *script) call(keys [][]byte, args ...[]byte) []byte {
	return resp.AppendCommand(nil, slices.Concat([][]byte{[]byte("EVAL"), sc.source, decimal(len(keys))}, keys, args)...)
}

type digest [sha1.Size]byte

// A scriptStore is the scripts that a pool's clients have sent.
type scriptStore struct {
	mu     sync.RWMutex
	byHash map[digest]*script
	order  []digest // oldest first
	size   int
}

func (st *scriptStore) get(hash digest) *script {
	st.mu.RLock()
	defer st.mu.RUnlock()
	return st.byHash[hash]
}

// find returns the script with a hash in hexadecimal, or nil.
func (st *scriptStore) find(text []byte) *script {
	var hash digest
	if len(text) != 2*len(hash) {
		return nil
	}
	if _, err := hex.Decode(hash[:], text); err != nil {
		return nil
	}
	return st.get(hash)
}

func (st *scriptStore) remember(source []byte) *script {
	hash := digest(sha1.Sum(source))
	if sc := st.get(hash); sc != nil {
		return sc
	}
	sc := newScript(source)
	st.mu.Lock()
	defer st.mu.Unlock()
	if st.byHash[hash] != nil || len(source) > maxScriptBytes {
		return sc
	}
	if st.byHash == nil {
		st.byHash = map[digest]*script{}
	}
	st.byHash[hash], st.order, st.size = sc, append(st.order, hash), st.size+len(source)
	for len(st.order) > maxScripts || st.size > maxScriptBytes {
		st.size -= len(st.byHash[st.order[0]].source)
		delete(st.byHash, st.order[0])
		st.order = st.order[1:]
	}
	return sc
}

func (st *scriptStore) flush() {
	st.mu.Lock()
	defer st.mu.Unlock()
	st.byHash, st.order, st.size = nil, nil, 0
}
