// Package keyspec holds what a Redis server says about its commands: their arity,
// a few flags and where their keys are. It does no I/O and knows no routing.
package keyspec

import "github.com/ringproxy/ringproxy/internal/resp"

//go:generate go test -run TestBuiltinMatchesARealServer -update

// Flags are the properties of a command that matter to a proxy.
type Flags uint8

// The flags. Hidden marks a command with keys that its Specs may not find.
const (
	Write Flags = 1 << iota
	Blocking
	Hidden
	ReadOnly
)

// A Command describes a command, or a subcommand named like "object|encoding".
type Command struct {
	Name string
	// Arity counts the name too. A negative arity is a minimum.
	Arity      int
	Flags      Flags
	Keys       []Spec
	Categories Categories
}

// A Spec finds one run of keys among a command's arguments.
type Spec struct {
	// The run starts at argument Index or, if there is a Keyword, just after it.
	// The search for it starts at Index, going backwards if that is negative.
	Index   int
	Keyword string
	// Last is the run's last key, counted from its start or, if negative, from the
	// end of the arguments. A Limit of 2 leaves the second half of them out.
	Last, Limit int
	// In a Counted run, the argument CountAt from its start is the number of keys,
	// and the first is at First.
	Counted        bool
	CountAt, First int
	Step           int
}

// Accepts reports whether the command takes n arguments, its name included.
func (c *Command) Accepts(n int) bool { return n == c.Arity || c.Arity < 0 && n >= -c.Arity }

// FixedKey returns the position of the command's only key if that never varies,
// or else 0.
func (c *Command) FixedKey() int {
	if len(c.Keys) == 1 && c.Keys[0] == (Spec{Index: c.Keys[0].Index, Step: 1}) &&
		c.Keys[0].Index < max(c.Arity, -c.Arity) && c.Flags&Hidden == 0 {
		return c.Keys[0].Index
	}
	return 0
}

// AppendKeys appends the positions of the keys in args. It reports false if the
// arguments do not fit a spec, as with a count that is not a number.
func (c *Command) AppendKeys(dst []int, args [][]byte) ([]int, bool) {
	for i := range c.Keys {
		spec := &c.Keys[i]
		start := spec.start(args)
		if start == 0 {
			continue
		}
		first, last, ok := spec.run(args, start)
		if !ok || last >= len(args) {
			return dst, false
		}
		for at := first; at <= last; at += spec.Step {
			dst = append(dst, at)
		}
	}
	return dst, true
}

// start returns 0 if the spec's keyword is absent.
func (s *Spec) start(args [][]byte) int {
	if s.Keyword == "" {
		return s.Index
	}
	at, step := s.Index, 1
	if at < 0 {
		at, step = len(args)+at, -1
	}
	for ; at > 0 && at < len(args)-1; at += step {
		if resp.Is(args[at], s.Keyword) {
			return at + 1
		}
	}
	return 0
}

func (s *Spec) run(args [][]byte, start int) (first, last int, ok bool) {
	switch {
	case s.Counted:
		if start+s.CountAt >= len(args) {
			return 0, 0, false
		}
		n, ok := resp.ParseInt(args[start+s.CountAt])
		first = start + s.First
		return first, first + (int(n)-1)*s.Step, ok && n >= 0 && n <= int64(len(args))
	case s.Last >= 0:
		return start, start + s.Last, true
	}
	return start, start + (len(args)-start)/max(1, s.Limit) + s.Last, true
}
