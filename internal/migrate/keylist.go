package migrate

import (
	"encoding/binary"

	"github.com/ringproxy/ringproxy/internal/topology"
)

// A keyList holds many keys with no pointer for the collector to follow.
type keyList struct {
	packed []byte // each key's database, length and name
	count  int64
}

// add returns the list's size in bytes.
func (l *keyList) add(key topology.Key) int {
	l.packed = binary.AppendUvarint(binary.AppendVarint(l.packed, int64(key.DB)), uint64(len(key.Name)))
	l.packed, l.count = append(l.packed, key.Name...), l.count+1
	return len(l.packed)
}

func (l *keyList) all(yield func(topology.Key) bool) {
	for rest := l.packed; len(rest) > 0; {
		db, dbSize := binary.Varint(rest)
		length, lengthSize := binary.Uvarint(rest[dbSize:])
		name := rest[dbSize+lengthSize:][:length]
		if rest = rest[dbSize+lengthSize+len(name):]; !yield(topology.Key{DB: int(db), Name: string(name)}) {
			return
		}
	}
}
