package loop

import (
	"math/bits"
	"slices"
)

const (
	minClass = 7  // 128 bytes
	maxClass = 22 // 4 MiB
	// MaxReused is the largest slice that is ever used twice. A longer one is never
	// written to again, here or by callers, so it is shared instead of copied.
	MaxReused = 1 << maxClass
	// maxSpare caps what a loop keeps for reuse. The rest of a burst goes to the
	// garbage collector.
	maxSpare = 32 << 20
)

// Buffers recycles byte slices in power-of-two sizes. It belongs to one loop.
type Buffers struct {
	free  [maxClass + 1][][]byte
	spare int
}

// Get returns an empty slice with room for at least n bytes.
func (p *Buffers) Get(n int) []byte {
	class := bits.Len(uint(max(n, 1<<minClass) - 1))
	if class > maxClass {
		return make([]byte, 0, n)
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
	if len(b) > MaxReused {
		return slices.Clip(b)
	}
	return append(p.Get(len(b)), b...)
}

// Put takes back a slice from Get, or nil. The caller must not use it again.
func (p *Buffers) Put(b []byte) {
	if cap(b) == 0 || cap(b) > MaxReused || p.spare+cap(b) > maxSpare {
		return
	}
	class := bits.Len(uint(cap(b))) - 1
	p.free[class] = append(p.free[class], b[:0])
	p.spare += cap(b)
}

// A backlog is input that has been read and not yet used, in one piece. It grows
// only with the bytes that arrive, and holds no memory while it is empty.
type backlog struct {
	buf  []byte
	used int
}

func (b *backlog) bytes() []byte { return b.buf[b.used:] }

// reserve makes room for n more bytes. It moves the content only into a space
// twice its size, which keeps the copying linear in the input.
func (b *backlog) reserve(p *Buffers, n int) {
	if cap(b.buf)-len(b.buf) >= n {
		return
	}
	content := b.bytes()
	grown := append(p.Get(len(content)+max(n, len(content))), content...)
	p.Put(b.buf)
	b.buf, b.used = grown, 0
}

func (b *backlog) discard(p *Buffers, n int) {
	if b.used += n; b.used == len(b.buf) {
		p.Put(b.buf)
		*b = backlog{}
	}
}

const (
	minChunk = 4 << 10
	maxChunk = 256 << 10
)

// An outbox is output waiting for the socket, in chunks so that it never moves.
// It holds no chunk while it is empty.
type outbox struct {
	chunks [][]byte
	first  int // chunks before this one are gone
	offset int // bytes of chunks[first] that are gone
	size   int
}

func (o *outbox) append(p *Buffers, b []byte) {
	o.size += len(b)
	if len(b) > MaxReused {
		o.chunks = append(o.chunks, p.Copy(b))
		return
	}
	for {
		if last := len(o.chunks) - 1; last >= 0 {
			tail := o.chunks[last]
			n := min(len(b), cap(tail)-len(tail))
			o.chunks[last] = append(tail, b[:n]...)
			b = b[n:]
		}
		if len(b) == 0 {
			return
		}
		o.chunks = append(o.chunks, p.Get(min(max(o.size, minChunk), maxChunk)))
	}
}

// peek appends the oldest pieces of output to dst, as many as it has room for.
func (o *outbox) peek(dst [][]byte) [][]byte {
	offset := o.offset
	for _, chunk := range o.chunks[o.first:min(len(o.chunks), o.first+cap(dst))] {
		dst = append(dst, chunk[offset:])
		offset = 0
	}
	return dst
}

func (o *outbox) discard(p *Buffers, n int) {
	o.size -= n
	o.offset += n
	for o.first < len(o.chunks) && o.offset >= len(o.chunks[o.first]) {
		o.offset -= len(o.chunks[o.first])
		p.Put(o.chunks[o.first])
		o.chunks[o.first] = nil
		o.first++
	}
	if o.first*2 >= len(o.chunks) {
		left := copy(o.chunks, o.chunks[o.first:])
		clear(o.chunks[left:])
		o.chunks, o.first = o.chunks[:left], 0
	}
	if o.size == 0 && cap(o.chunks) > 16 {
		o.chunks = nil
	}
}
