package loop

import (
	"slices"
	"sync"
	"time"
	"unsafe"
	"weak"
)

const (
	// largeLife is how long a large buffer waits for its next use.
	largeLife = 2 * time.Second
	// largeStep lets values of nearly one size share a buffer.
	largeStep = 1 << 20
)

// large is the buffers that are longer than MaxCopied. Fresh memory costs a page fault for every
// 4 KiB, and the garbage collector frees it late, so they are counted and used again. All loops share them.
var large largeBuffers

type largeBuffers struct {
	mu      sync.Mutex
	buffers []*largeBuffer
}

// A largeBuffer whose holder never gives it back is left to the garbage collector.
type largeBuffer struct {
	start   weak.Pointer[byte]
	size    int
	holders int
	idle    []byte // while it has no holder
	expiry  *time.Timer
}

func (p *largeBuffers) get(n int) []byte {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, b := range p.buffers {
		if buf := b.idle; buf != nil && n <= b.size && b.size <= 4*n && b.expiry.Stop() {
			b.idle, b.holders = nil, 1
			return buf
		}
	}
	p.buffers = slices.DeleteFunc(p.buffers, func(b *largeBuffer) bool {
		if b.idle != nil && b.size < n && b.expiry.Stop() {
			b.expiry.Reset(0)
		}
		return b.start.Value() == nil
	})
	buf := make([]byte, 0, (n+largeStep-1)/largeStep*largeStep)
	p.buffers = append(p.buffers, &largeBuffer{start: weak.Make(unsafe.SliceData(buf)), size: cap(buf), holders: 1})
	return buf
}

// hold adds to the holders of the buffer that part is a slice of, if it is one of these.
func (p *largeBuffers) hold(part []byte, change int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, b := range p.buffers {
		start := b.start.Value()
		if start == nil || uintptr(unsafe.Pointer(unsafe.SliceData(part)))-uintptr(unsafe.Pointer(start)) >= uintptr(b.size) {
			continue
		}
		if b.holders += change; b.holders == 0 {
			b.idle, b.expiry = unsafe.Slice(start, b.size)[:0], time.AfterFunc(largeLife, func() { p.expire(b) })
		}
		return
	}
}

func (p *largeBuffers) expire(b *largeBuffer) {
	p.mu.Lock()
	p.buffers = slices.DeleteFunc(p.buffers, func(other *largeBuffer) bool { return other == b })
	p.mu.Unlock()
	discardPages(b.idle[:b.size])
}
