package loop

import (
	"bytes"
	"slices"
)

const (
	minChunk = 4 << 10
	maxChunk = 256 << 10
	// maxPieces is the most chunks that one write takes.
	maxPieces = 64
)

// An outbox is output waiting for the socket, in chunks so that it never moves.
// It holds no chunk while it is empty.
type outbox struct {
	chunks []chunk
	first  int // chunks before this one are gone
	offset int // bytes of chunks[first] that are gone
	size   int
}

type chunk struct {
	bytes []byte
	loan  *loan // if they are borrowed
}

// keep is append without the copy, for bytes that are borrowed or shared.
func (o *outbox) keep(b []byte, l *loan) {
	o.size += len(b)
	o.chunks = append(o.chunks, chunk{slices.Clip(b), l})
}

func (o *outbox) append(p *Buffers, b []byte) {
	o.size += len(b)
	for {
		if last := len(o.chunks) - 1; last >= 0 {
			tail := &o.chunks[last].bytes
			n := min(len(b), cap(*tail)-len(*tail))
			*tail = append(*tail, b[:n]...)
			b = b[n:]
		}
		if len(b) == 0 {
			return
		}
		o.chunks = append(o.chunks, chunk{bytes: p.Get(min(max(o.size, minChunk), maxChunk))})
	}
}

// hasAt reports whether b starts so far into the output.
func (o *outbox) hasAt(at int, b []byte) bool {
	at += o.offset
	for _, c := range o.chunks[o.first:] {
		rest := c.bytes[min(at, len(c.bytes)):]
		n := min(len(rest), len(b))
		if !bytes.Equal(rest[:n], b[:n]) {
			return false
		}
		if at, b = max(0, at-len(c.bytes)), b[n:]; len(b) == 0 {
			return true
		}
	}
	return false
}

// peek appends the oldest pieces of output to dst, as many as it has room for.
func (o *outbox) peek(dst [][]byte) [][]byte {
	offset := o.offset
	for _, c := range o.chunks[o.first:min(len(o.chunks), o.first+cap(dst))] {
		dst = append(dst, c.bytes[offset:])
		offset = 0
	}
	return dst
}

func (o *outbox) discard(p *Buffers, n int) {
	o.size -= n
	o.offset += n
	for o.first < len(o.chunks) && o.offset >= len(o.chunks[o.first].bytes) {
		c := &o.chunks[o.first]
		o.offset -= len(c.bytes)
		release(p, c.bytes, c.loan)
		*c = chunk{}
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
