package scripts

import (
	"crypto/sha1"
	"encoding/hex"
	"sync"
)

// Past either limit the oldest scripts are forgotten. They still run on the shards
// that have them.
const (
	maxScripts     = 10_000
	maxScriptBytes = 64 << 20
)

type digest [sha1.Size]byte

// A Store is the scripts that a pool's clients have sent.
type Store struct {
	mu     sync.RWMutex
	byHash map[digest]*Script
	order  []digest // oldest first
	size   int
}

func (st *Store) get(hash digest) *Script {
	st.mu.RLock()
	defer st.mu.RUnlock()
	return st.byHash[hash]
}

// Find returns the script with a hash in hexadecimal, or nil.
func (st *Store) Find(text []byte) *Script {
	var hash digest
	if len(text) != 2*len(hash) {
		return nil
	}
	if _, err := hex.Decode(hash[:], text); err != nil {
		return nil
	}
	return st.get(hash)
}

// Remember returns the script with a source, which it keeps if there is room.
func (st *Store) Remember(source []byte) *Script {
	hash := digest(sha1.Sum(source))
	if sc := st.get(hash); sc != nil {
		return sc
	}
	sc := New(source)
	st.mu.Lock()
	defer st.mu.Unlock()
	if st.byHash[hash] != nil || len(source) > maxScriptBytes {
		return sc
	}
	if st.byHash == nil {
		st.byHash = map[digest]*Script{}
	}
	st.byHash[hash], st.order, st.size = sc, append(st.order, hash), st.size+len(source)
	for len(st.order) > maxScripts || st.size > maxScriptBytes {
		st.size -= len(st.byHash[st.order[0]].source)
		delete(st.byHash, st.order[0])
		st.order = st.order[1:]
	}
	return sc
}

// Flush forgets them all.
func (st *Store) Flush() {
	st.mu.Lock()
	defer st.mu.Unlock()
	st.byHash, st.order, st.size = nil, nil, 0
}
