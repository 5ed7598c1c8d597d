package migrate

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/ringproxy/ringproxy/internal/pause"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A move holds two locks. The one on the source keeps other moves from it, those of earlier
// releases too. The one on the target is seized by each move from that source, which voids
// whatever an earlier move has yet to write there:
//
//	P: reads k from the source, and is paused
//	Q: takes both locks once P's have run out, and moves k
//	a client deletes k
//	P: writes k to the target, which finds Q's token there or none, and refuses
const sourceLock = OwnKeyPrefix + "lock"

func targetLock(source *topology.Shard) string { return sourceLock + ":" + source.Name }

func targetLocks(layout *topology.Layout) (names []string) {
	for _, shard := range layout.Shards {
		names = append(names, targetLock(shard))
	}
	return names
}

const (
	lockRetry = 500 * time.Microsecond
	// slowestRate, in bytes a second, gives a large key the time that it needs.
	slowestRate = 4 << 20
	// hashSize is the bytes that a token has for each key.
	hashSize = 4
)

// lockTime is how long a proxy that dies with a lock holds the others up, which their
// requests outlast.
func lockTime(layout *topology.Layout) time.Duration {
	return max(layout.Config.Timeout/2, time.Second)
}

// timeFor is what a lock needs beyond lockTime, to carry so many bytes.
func timeFor(bytes int64) time.Duration {
	return time.Duration(bytes/(slowestRate/1000)) * time.Millisecond
}

// newToken starts with a plan's destination, so that the next plan can void the lock, and ends
// with the keys that are in flight under it.
func newToken(destination string, keys []string) string {
	token := append(make([]byte, 0, 64+hashSize*len(keys)), destination+" "+rand.Text()+" "...)
	for _, key := range keys {
		token = appendHash(token, key)
	}
	return string(token)
}

// inFlight reports whether a token may name a key, which can then have expired or been
// evicted at its source and still be on its way.
func inFlight(token, key string) bool {
	return token != "" && strings.Contains(token, string(appendHash(nil, key)))
}

func appendHash(dst []byte, key string) []byte {
	return binary.BigEndian.AppendUint32(dst, uint32(xxhash.Sum64String(key)))
}

func awaitLock(ctx context.Context, store Locks, shard *topology.Shard, lock Lock) error {
	for wait := lockRetry; ; wait += wait / 16 {
		if ok, err := store.Lock(ctx, shard, lock, IfFree); ok || err != nil {
			return err
		}
		if !pause.For(ctx, wait) {
			return errLocked
		}
	}
}
