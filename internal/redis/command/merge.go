package command

import (
	"bytes"
	"maps"
	"math/rand/v2"
	"slices"

	"github.com/ringproxy/ringproxy/internal/rdb"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// Replies holds what the shards have answered to the parts of one request. None is an error.
type Replies struct {
	// Parts are used up by a merge.
	Parts []resp.Value
	// Order has, for a request that was split, the part that each key went to.
	Order []int32
	// Hits and Misses count the values that a merge has passed on.
	Hits, Misses uint64
}

// A Merge appends one reply made of several. If a part has the wrong shape it returns that part's
// index, and otherwise AllFit.
type Merge func(dst []byte, r *Replies) (reply []byte, misfit int)

// AllFit is the index of no part.
const AllFit = -1

// Same passes on the reply that every part gave.
func Same(dst []byte, r *Replies) ([]byte, int) {
	return append(dst, r.Parts[0]...), slices.IndexFunc(r.Parts, func(part resp.Value) bool { return !bytes.Equal(part, r.Parts[0]) })
}

// Sum adds up integers.
func Sum(dst []byte, r *Replies) ([]byte, int) {
	return combineInts(dst, r, func(a, b int64) int64 { return a + b })
}

// Lowest gives the lowest of some integers.
func Lowest(dst []byte, r *Replies) ([]byte, int) { return combineInts(dst, r, lower) }

// LowestOfEach is Lowest at each position of some lists.
func LowestOfEach(dst []byte, r *Replies) ([]byte, int) { return combineColumns(dst, r, lower) }

// Highest gives the highest of some integers, or that at each position of some lists.
func Highest(dst []byte, r *Replies) ([]byte, int) {
	if r.Parts[0].Kind() == ':' {
		return combineInts(dst, r, higher)
	}
	return combineColumns(dst, r, higher)
}

func lower(a, b int64) int64  { return min(a, b) }
func higher(a, b int64) int64 { return max(a, b) }

func combineInts(dst []byte, r *Replies, combine func(a, b int64) int64) ([]byte, int) {
	var total int64
	for i, part := range r.Parts {
		n, ok := part.Int()
		if !ok {
			return dst, i
		}
		if i > 0 {
			n = combine(total, n)
		}
		total = n
	}
	return resp.AppendInt(dst, total), AllFit
}

// combineColumns merges lists of one length. What is not an integer comes from the last.
func combineColumns(dst []byte, r *Replies, combine func(a, b int64) int64) ([]byte, int) {
	length, _ := r.Parts[0].Items()
	for i, part := range r.Parts {
		var n int
		if n, r.Parts[i] = part.Items(); n != length || part.Kind() != '*' {
			return dst, i
		}
	}
	dst = resp.AppendArray(dst, length)
	for range length {
		var item resp.Value
		var total int64
		for i := range r.Parts {
			item, r.Parts[i] = resp.Next(r.Parts[i])
			if n, _ := item.Int(); i == 0 {
				total = n
			} else {
				total = combine(total, n)
			}
		}
		if item.Kind() == ':' {
			dst = resp.AppendInt(dst, total)
		} else {
			dst = append(dst, item...)
		}
	}
	return dst, AllFit
}

// InKeyOrder puts the values of a request that was split back into the order of its keys.
func InKeyOrder(dst []byte, r *Replies) ([]byte, int) {
	for i, part := range r.Parts {
		_, r.Parts[i] = part.Items()
	}
	dst = resp.AppendArray(dst, len(r.Order))
	for _, i := range r.Order {
		var value resp.Value
		switch value, r.Parts[i] = resp.Next(r.Parts[i]); {
		case len(value) == 0:
			return dst, int(i)
		case value.IsNull():
			r.Misses++
		default:
			r.Hits++
		}
		dst = append(dst, value...)
	}
	return dst, slices.IndexFunc(r.Parts, func(rest resp.Value) bool { return len(rest) > 0 })
}

// Concatenate puts lists end to end.
func Concatenate(dst []byte, r *Replies) ([]byte, int) {
	total := 0
	for i, part := range r.Parts {
		if part.Kind() != '*' {
			return dst, i
		}
		n, items := part.Items()
		total, r.Parts[i] = total+n, items
	}
	dst = resp.AppendArray(dst, total)
	for _, items := range r.Parts {
		dst = append(dst, items...)
	}
	return dst, AllFit
}

// Union sorts the names in some lists, and gives each once.
func Union(dst []byte, r *Replies) ([]byte, int) {
	names := map[string]bool{}
	for _, part := range r.Parts {
		for name := range part.All() {
			names[name.String()] = true
		}
	}
	return resp.AppendCommand(dst, slices.Sorted(maps.Keys(names))...), AllFit
}

// Streams joins replies to XREAD, each for one stream.
func Streams(dst []byte, r *Replies) ([]byte, int) {
	found := 0
	var kind byte
	var body []byte
	for _, part := range r.Parts {
		if n, items := part.Items(); n > 0 {
			found, kind, body = found+1, part.Kind(), append(body, items...)
		}
	}
	if found == 0 {
		return append(dst, r.Parts[0]...), AllFit
	}
	return append(resp.AppendHeader(dst, kind, found), body...), AllFit
}

// RandomKey is given each shard's reply to RANDOMKEY, and then each one's to DBSIZE. It picks a key
// with its shard's size as weight.
func RandomKey(dst []byte, r *Replies) ([]byte, int) {
	keys, sizes := r.Parts[:len(r.Parts)/2], r.Parts[len(r.Parts)/2:]
	pick, total := keys[0], 0.0
	for i, key := range keys {
		if key.IsNull() {
			continue
		}
		size, _ := sizes[i].Int()
		weight := float64(max(size, 1))
		if total += weight; rand.Float64()*total < weight {
			pick = key
		}
	}
	return append(dst, pick...), AllFit
}

// usersLibraries leaves the proxy's own out of a reply to FUNCTION LIST.
func usersLibraries(dst []byte, r *Replies) ([]byte, int) {
	n, libraries := 0, []byte(nil)
	for library := range r.Parts[0].All() {
		if !topology.IsOwnLibrary(library.Get("library_name").String()) {
			n, libraries = n+1, append(libraries, library...)
		}
	}
	return append(resp.AppendArray(dst, n), libraries...), AllFit
}

// usersDump does the same for FUNCTION DUMP.
func usersDump(dst []byte, r *Replies) ([]byte, int) {
	return resp.AppendBulk(dst, rdb.WithoutLibraries(r.Parts[0].Text(), topology.IsOwnLibrary)), AllFit
}
