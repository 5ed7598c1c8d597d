package loop

import (
	"math/bits"
	"slices"
)

const (
	minClass = 7  // 128 bytes
	maxClass = 22 // 4 MiB
	// MaxCopied is the longest slice that is ever copied. A longer one is shared, so a caller
	// that has made one must never write to it again.
	MaxCopied = 1 << maxClass
	// maxSpare caps what a loop keeps for reuse. The rest of a burst goes to the
	// garbage collector.
	maxSpare = 32 << 20
)

// Buffers recycles byte slices in power-of-two sizes. It belongs to one loop.
type Buffers struct {
	free  [maxClass + 1][][]byte
	spare int
}

func classOf(n int) int { return bits.Len(uint(max(n, 1<<minClass) - 1)) }

func (p *Buffers) hasSpare(n int) bool { return n <= MaxCopied && len(p.free[classOf(n)]) > 0 }

// Get returns an empty slice with room for at least n bytes.
func (p *Buffers) Get(n int) []byte {
	class := classOf(n)
	if class > maxClass {
		return large.get(n)
	}
	last := len(p.free[class]) - 1
	if last < 0 {
		return make([]byte, 0, 1<<class)
	}
	b := p.free[class][last]
	p.free[class][last] = nil
	p.free[class] = p.free[class][:last]
	p.spare -= cap(b)
	return b
}

// Trim lets go of the spare memory.
func (p *Buffers) Trim() { *p = Buffers{} }

// Copy returns a slice with b's content that outlives b, and can be given to Put.
func (p *Buffers) Copy(b []byte) []byte {
	if len(b) > MaxCopied {
		large.hold(b, 1)
		return slices.Clip(b)
	}
	return append(p.Get(len(b)), b...)
}

// Put takes back a slice from Get or Copy, or nil. The caller must not use it again.
func (p *Buffers) Put(b []byte) {
	if cap(b) > MaxCopied {
		large.hold(b, -1)
		return
	}
	if cap(b) == 0 || p.spare+cap(b) > maxSpare {
		return
	}
	class := bits.Len(uint(cap(b))) - 1
	p.free[class] = append(p.free[class], b[:0])
	p.spare += cap(b)
}
