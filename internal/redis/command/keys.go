package command

import (
	"bytes"

	"github.com/ringproxy/ringproxy/internal/resp"
)

// Keys are where a request's keys are.
type Keys struct {
	// At has their positions among the arguments.
	At []int
	// LastDB is the argument that names the database of the last key, if one does.
	LastDB []byte
	// Patterns are the prefixes of further keys that it reads.
	Patterns [][]byte
}

// A keyFinder appends to dst the positions of a request's keys.
type keyFinder func(c *Command, dst []int, args [][]byte) Keys

// FindKeys appends the keys' positions to dst. It reports false if nothing is known of how the
// command treats such arguments.
//
// Arguments that Redis is sure to reject may give too few keys: the request then
// goes to a shard, which does nothing and supplies the exact error.
func (c *Command) FindKeys(dst []int, args [][]byte) (Keys, bool) {
	if c.findKeys != nil {
		return c.findKeys(c, dst, args), true
	}
	at, fits := c.AppendKeys(dst, args)
	return Keys{At: at}, !c.IsReported || fits && len(at) > 0
}

// geoKeys reads the options of GEORADIUS, which start at the given position. The
// last STORE counts, where the key spec finds the first.
func geoKeys(options int) keyFinder {
	return func(_ *Command, dst []int, args [][]byte) Keys {
		store := 0
		for i := options; i < len(args)-1; i++ {
			if resp.Is(args[i], "store") || resp.Is(args[i], "storedist") {
				i++
				store = i
			}
		}
		return Keys{At: appendStore(dst, store)}
	}
}

func sortKeys(c *Command, dst []int, args [][]byte) (keys Keys) {
	store := 0
	for i := 2; i < len(args)-1; i++ {
		switch option := args[i]; {
		case resp.Is(option, "store") && c.Name == "sort":
			i++
			store = i
		case resp.Is(option, "by") || resp.Is(option, "get"):
			i++
			if prefix, _, isPattern := bytes.Cut(args[i], []byte("*")); isPattern {
				keys.Patterns = append(keys.Patterns, prefix)
			}
		}
	}
	keys.At = appendStore(dst, store)
	return keys
}

// appendStore appends the first argument, and the destination if there is one.
func appendStore(dst []int, store int) []int {
	if store == 0 {
		return append(dst, 1)
	}
	return append(dst, 1, store)
}

// StreamOptions reads the options of XREAD or XREADGROUP. The key spec would take a
// group or consumer named "streams" for the keyword. It returns the positions of
// the first key and of BLOCK's value, or 0 for either.
func StreamOptions(args [][]byte) (firstKey, block int) {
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

func streamKeys(_ *Command, dst []int, args [][]byte) Keys {
	first, _ := StreamOptions(args)
	if rest := len(args) - first; first > 0 && rest%2 == 0 {
		for i := range rest / 2 {
			dst = append(dst, first+i)
		}
	}
	return Keys{At: dst}
}

func moveKeys(_ *Command, dst []int, args [][]byte) Keys {
	return Keys{At: append(dst, 1, 1), LastDB: args[2]}
}

func copyKeys(_ *Command, dst []int, args [][]byte) Keys {
	keys := Keys{At: append(dst, 1, 2)}
	for i := 3; i < len(args)-1; i++ {
		if !resp.Is(args[i], "db") {
			continue
		}
		if _, isNumber := resp.ParseInt(args[i+1]); isNumber {
			keys.LastDB = args[i+1]
		}
	}
	return keys
}

// migrateKeys leaves out the empty key that stands before KEYS.
func migrateKeys(c *Command, dst []int, args [][]byte) Keys {
	at, _ := c.AppendKeys(dst, args)
	if len(at) > 1 && len(args[at[0]]) == 0 {
		at = at[1:]
	}
	return Keys{At: at}
}
