package command

import (
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/ringproxy/ringproxy/internal/resp"
)

// A Pop is a request that takes from the first of its keys that is not empty.
type Pop struct {
	Names         [][]byte
	before, after [][]byte // the arguments round the keys
}

// NewPop is given the positions of the request's keys.
func NewPop(r Request, keys []int) Pop {
	first, end := keys[0], keys[len(keys)-1]+1
	p := Pop{Names: r.Args[first:end], before: slices.Clone(r.Args[:first]), after: r.Args[end:]}
	if r.Command.Keys[0].Counted {
		p.before[first-1] = []byte("2")
	}
	return p
}

// On gives the command for one of its keys. Naming the key twice keeps a command
// that lacks its other arguments long enough to get the error it would have had.
func (p Pop) On(i int) []byte {
	return resp.AppendCommand(nil, slices.Concat(p.before, [][]byte{p.Names[i], p.Names[i]}, p.after)...)
}

// TimeoutAt returns the position of a blocking request's timeout, or 0 if that is not known.
func (r Request) TimeoutAt() (at int, unit time.Duration) {
	switch cmd := r.Command; {
	case cmd.Name == "wait" || cmd.Name == "waitaof":
		return len(r.Args) - 1, time.Millisecond
	case cmd.IsReported:
		return 0, 0
	case cmd.Name == "xread" || cmd.Name == "xreadgroup":
		_, at = StreamOptions(r.Args)
		return at, time.Millisecond
	case cmd.Keys[0].Counted:
		return 1, time.Second
	}
	return len(r.Args) - 1, time.Second
}

// Forever stands for a timeout of 0, and for any that is longer.
const Forever = 100 * 365 * 24 * time.Hour

// Timeout reports false if a blocking request's is not known, or is one that Redis will reject.
func (r Request) Timeout() (time.Duration, bool) {
	at, unit := r.TimeoutAt()
	if at == 0 {
		return 0, false
	}
	n, err := strconv.ParseFloat(string(r.Args[at]), 64)
	_, isWhole := resp.ParseInt(r.Args[at])
	ms := math.Ceil(n * float64(unit/time.Millisecond))
	switch isSound := ms >= 0 && ms < math.MaxInt64/2; { // which NaN is not
	case err != nil || !isSound || unit == time.Millisecond && !isWhole:
		return 0, false
	case ms == 0 || ms >= float64(Forever.Milliseconds()):
		return Forever, true
	}
	return time.Duration(ms) * time.Millisecond, true
}

// WithTimeout returns a copy of a request that has a Timeout, with another of at least a millisecond.
func (r Request) WithTimeout(timeout time.Duration) Request {
	at, unit := r.TimeoutAt()
	r.Args = slices.Clone(r.Args)
	r.Args[at] = strconv.AppendFloat(nil, float64(max(timeout.Round(time.Millisecond), time.Millisecond))/float64(unit), 'f', -1, 64)
	r.Wire = resp.AppendCommand(nil, r.Args...)
	return r
}
