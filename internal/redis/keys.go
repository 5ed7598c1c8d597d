package redis

import (
	"bytes"

	"github.com/ringproxy/ringproxy/internal/resp"
)

// A keyFinder appends the positions of a request's keys. If the request cannot be
// routed, it answers it and reports false.
//
// Arguments that Redis is sure to reject may give too few keys: the request then
// goes to a shard, which does nothing and supplies the exact error.
type keyFinder func(r *request, dst []int) ([]int, bool)

func specKeys(r *request, dst []int) ([]int, bool) {
	keys, fits := r.cmd.AppendKeys(dst, r.args)
	if r.cmd.reported && (!fits || len(keys) == 0) {
		// Nothing is known of how this command treats such arguments.
		r.refuseBecause("its keys are not where the shards say they should be")
		return keys, false
	}
	return keys, true
}

// geoKeys reads the options of GEORADIUS, which start at the given position. The
// last STORE counts, where the key spec finds the first.
func geoKeys(options int) keyFinder {
	return func(r *request, dst []int) ([]int, bool) {
		store := 1
		for i := options; i < len(r.args)-1; i++ {
			if resp.Is(r.args[i], "store") || resp.Is(r.args[i], "storedist") {
				i++
				store = i
			}
		}
		return append(dst, 1, store), true
	}
}

func sortKeys(r *request, dst []int) ([]int, bool) {
	dst = append(dst, 1)
	store := 1
	for i := 2; i < len(r.args)-1; i++ {
		switch option := r.args[i]; {
		case resp.Is(option, "store") && r.cmd.Name == "sort":
			i++
			store = i
		case resp.Is(option, "by") || resp.Is(option, "get"):
			i++
			prefix, _, isPattern := bytes.Cut(r.args[i], []byte("*"))
			if !isPattern {
				continue
			}
			if !r.w.Layout.Confines(prefix) {
				r.crossShard("a BY or GET pattern with no hash tag before its * can name keys on any shard")
				return dst, false
			}
			dst = append(dst, i)
		}
	}
	return append(dst, store), true
}

// streamOptions reads the options of XREAD or XREADGROUP. The key spec would take a
// group or consumer named "streams" for the keyword. It returns the positions of
// the first key and of BLOCK's value, or 0 for either.
func streamOptions(args [][]byte) (firstKey, block int) {
	for i := 1; i < len(args)-1; i++ {
		switch option := args[i]; {
		case resp.Is(option, "streams"):
			return i + 1, block
		case resp.Is(option, "block"):
			i++
			block = i
		case resp.Is(option, "group"):
			i += 2
		}
	}
	return 0, block
}

func streamKeys(r *request, dst []int) ([]int, bool) {
	first, _ := streamOptions(r.args)
	if rest := len(r.args) - first; first > 0 && rest%2 == 0 {
		for i := range rest / 2 {
			dst = append(dst, first+i)
		}
	}
	return dst, true
}

func (r *request) readStreams() {
	if _, block := streamOptions(r.args); block > 0 {
		r.refuseBecause("with BLOCK " + wouldBlock.note)
		return
	}
	r.forward()
}
