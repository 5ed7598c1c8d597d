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
		store := 0
		for i := options; i < len(r.args)-1; i++ {
			if resp.Is(r.args[i], "store") || resp.Is(r.args[i], "storedist") {
				i++
				store = i
			}
		}
		return appendStore(dst, store), true
	}
}

func sortKeys(r *request, dst []int) ([]int, bool) {
	store := 0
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
			if !r.client.Layout.Confines(r.db, prefix) {
				crossShard(r.call, "a BY or GET pattern with no hash tag before its * can name keys on any shard")
				return dst, false
			}
			if r.pinnedToKeys = true; r.locate(prefix) != r.locate(r.args[1]) {
				crossShard(r.call, "keys live on "+r.nameBoth(r.locate(r.args[1]), r.locate(prefix)))
				return dst, false
			}
		}
	}
	return appendStore(dst, store), true
}

// appendStore appends the first argument, and the destination if there is one.
func appendStore(dst []int, store int) []int {
	if store == 0 {
		return append(dst, 1)
	}
	return append(dst, 1, store)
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

// otherDB notes that the last key is in the database that arg names.
func (r *request) otherDB(arg []byte) {
	if db, problem := r.parseDB(arg); problem == "" {
		r.lastKeyDB = db
	}
}

func moveKeys(r *request, dst []int) ([]int, bool) {
	r.otherDB(r.args[2])
	return append(dst, 1, 1), true
}

func copyKeys(r *request, dst []int) ([]int, bool) {
	for i := 3; i < len(r.args)-1; i++ {
		if resp.Is(r.args[i], "db") {
			r.otherDB(r.args[i+1])
		}
	}
	return append(dst, 1, 2), true
}

// migrateKeys leaves out the empty key that stands before KEYS.
func migrateKeys(r *request, dst []int) ([]int, bool) {
	keys, _ := r.cmd.AppendKeys(dst, r.args)
	if len(keys) > 1 && len(r.args[keys[0]]) == 0 {
		keys = keys[1:]
	}
	return keys, true
}
