package advice

import (
	"bytes"
	"unicode"
	"unicode/utf8"
)

const (
	// maxName is how much of a key is kept, and so the longest prefix that can be advised.
	maxName = 80
	// maxSegments is the most that an advised prefix has.
	maxSegments = 3
	separators  = ":/|#"
)

// A name is the start of a key. It is comparable, and takes no allocation.
type name struct {
	size uint8
	text [maxName]byte
}

func nameOf(text []byte) (n name) {
	n.set(text)
	return n
}

func (n *name) set(text []byte) { n.size = uint8(copy(n.text[:], text)) }

func (n *name) bytes() []byte { return n.text[:n.size] }

func (n name) String() string { return string(n.bytes()) }

func sharedBytes(a, b []byte) (n int) {
	for n < len(a) && n < len(b) && a[n] == b[n] {
		n++
	}
	return n
}

// prefixOf returns the first whole segments of a key, up to one that is an id. So it holds for the
// keys that the program makes later: of bull:mail:17:logs it gives bull:mail:.
func prefixOf(key []byte) []byte {
	end := 0
	for range maxSegments {
		n := bytes.IndexAny(key[end:], separators)
		if n < 0 || !isWord(key[end:end+n], end == 0) {
			break
		}
		end += n + 1
	}
	return key[:end]
}

// isWord reports whether a segment can be written in a file, and is not an id. The first may have a
// few digits, as app2 has.
func isWord(segment []byte, isFirst bool) bool {
	digits := 0
	for _, r := range string(segment) {
		switch {
		case r >= '0' && r <= '9':
			digits++
		case r == '{' || r == '$' || r == utf8.RuneError || !unicode.IsPrint(r):
			return false
		}
	}
	return digits == 0 || isFirst && digits <= 4 && digits < len(segment)
}

// FirstSegment returns the broadest prefix of a key, which may be empty.
func FirstSegment(key []byte) []byte {
	prefix := prefixOf(key)
	return prefix[:bytes.IndexAny(prefix, separators)+1]
}

// heads are the different prefixes of some keys.
type heads struct {
	list    [3]name
	count   uint8
	hasMore bool
}

func (h *heads) all() []name { return h.list[:h.count] }

func (h *heads) add(prefix []byte) {
	for i := range h.all() {
		if string(h.list[i].bytes()) == string(prefix) {
			return
		}
	}
	if h.hasMore = int(h.count) == len(h.list); !h.hasMore {
		h.list[h.count].set(prefix)
		h.count++
	}
}
