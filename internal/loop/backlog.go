package loop

const (
	// maxRead bounds a read behind a backlog, and so what follows a large message in its buffer.
	maxRead = 128 << 10
	// minLoan is the size from which lending a backlog's bytes is worth an allocation.
	minLoan = 64 << 10
	// A message gets a buffer of the length that it declares once one part in maxTrust has arrived.
	maxTrust = 16
)

// A backlog is input that has been read and not yet used, in one piece. It grows in proportion to
// the bytes that arrive, and holds no memory while it is empty. Its bytes are never written
// over, so an outbox can borrow them.
type backlog struct {
	buf      []byte
	used     int
	loan     *loan // once buf has been lent
	last     int   // how much the buffer before this one held
	expected int   // see Conn.Expect
}

// A loan counts those who hold a buffer. The last gives it back.
type loan struct {
	buf     []byte
	holders int
}

// release ends a hold on buf, or on the loan that it is part of if there is one.
func release(p *Buffers, buf []byte, l *loan) {
	if l == nil {
		p.Put(buf)
	} else if l.holders--; l.holders == 0 {
		p.Put(l.buf)
	}
}

func (b *backlog) bytes() []byte { return b.buf[b.used:] }

// space returns room for a read behind the content. It moves the content only into a
// space at least twice its size, which keeps the copying linear in the input.
func (b *backlog) space(p *Buffers) []byte {
	if content := len(b.bytes()); cap(b.buf)-len(b.buf) < scratchSize/2 {
		size := content + max(scratchSize/2, content)
		if b.expected/maxTrust <= content {
			size = max(size, b.expected+scratchSize/2)
		}
		b.move(p, size)
	}
	return b.buf[len(b.buf):min(cap(b.buf), len(b.buf)+maxRead)]
}

// move takes spare memory for as long a message as the last, if that is longer, which
// saves growing to it step by step.
func (b *backlog) move(p *Buffers, size int) {
	if want := b.last + scratchSize/2; want > size && p.hasSpare(want) {
		size = want
	}
	moved := append(p.Get(size), b.bytes()...)
	release(p, b.buf, b.loan)
	b.buf, b.used, b.loan = moved, 0, nil
}

func (b *backlog) discard(p *Buffers, n int) {
	switch b.used += n; {
	case n == 0:
	case b.used == len(b.buf):
		release(p, b.buf, b.loan)
		if len(b.buf) > minChunk {
			b.last = len(b.buf)
		}
		*b = backlog{last: b.last}
	case b.loan != nil && len(b.bytes()) <= maxRead: // the next message starts a buffer of its own
		b.last = len(b.buf)
		b.move(p, len(b.bytes()))
	}
}

// lend returns a hold on the buffer if part is a slice of it, and so large a one that it
// does not keep much else in memory.
func (b *backlog) lend(part []byte) *loan {
	end := func(s []byte) *byte { return &s[:cap(s)][cap(s)-1] }
	if b == nil || len(part) < cap(b.buf)/4 || cap(b.buf) == 0 || end(part) != end(b.buf) {
		return nil
	}
	if b.loan == nil {
		b.loan = &loan{b.buf, 1}
	}
	b.loan.holders++
	return b.loan
}
