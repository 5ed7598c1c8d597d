package mcwire

import (
	"bytes"
	"errors"
)

// ErrMalformed is returned for bytes that are not a memcached reply.
var ErrMalformed = errors.New("malformed reply")

// maxReplyLine is far above any line that memcached sends.
const maxReplyLine = 8 << 10

// A Scanner finds where each reply ends. The zero value is ready for text replies.
type Scanner struct {
	Binary bool
	pos    int // the input before this is whole values or statistics
	needs  int
}

// Scan returns the length of the reply at the start of in, or 0 if it is not all
// there yet.
func (s *Scanner) Scan(in []byte) (int, error) {
	for {
		var n int
		var more bool
		var err error
		if s.Binary {
			n, more, err = nextPacket(in[s.pos:])
		} else {
			n, more, err = nextText(in[s.pos:])
		}
		if s.needs = s.pos + n; n == 0 || s.needs > len(in) {
			return 0, err
		}
		if s.pos += n; !more {
			n, s.pos = s.pos, 0
			return n, nil
		}
	}
}

// Skip gives up the whole items of an unfinished reply, and returns their length. Scan
// must then be given only what follows them.
func (s *Scanner) Skip() (n int) {
	n, s.pos, s.needs = s.pos, 0, s.needs-s.pos
	return n
}

// Needs follows a Scan that returned 0. It returns how long the reply says that it is at least.
func (s *Scanner) Needs() int { return s.needs }

// nextPacket is nextText for the binary protocol.
func nextPacket(in []byte) (n int, more bool, err error) {
	if len(in) < headerSize {
		return 0, false, nil
	}
	p := Packet(in)
	if p[0] != responseMagic || !p.isSound() {
		return 0, false, ErrMalformed
	}
	return p.Size(), p[1] == opcodeStat && p.keySize() > 0, nil
}

// nextText passes one line and its data, which may not all be there yet, and reports whether the reply goes on.
func nextText(in []byte) (n int, more bool, err error) {
	end := bytes.IndexByte(in[:min(len(in), maxReplyLine)], '\n')
	switch {
	case end < 0 && len(in) < maxReplyLine:
		return 0, false, nil
	case end < 1:
		return 0, false, ErrMalformed
	}
	line, sizeAt := in[:end-1], 0
	switch {
	case bytes.HasPrefix(line, []byte("VALUE ")):
		sizeAt, more = 3, true
	case bytes.HasPrefix(line, []byte("VA ")):
		sizeAt = 1
	default:
		return end + 1, bytes.HasPrefix(line, []byte("STAT ")) || bytes.HasPrefix(line, []byte("ITEM ")) || bytes.HasPrefix(line, []byte("PREFIX ")), nil
	}
	size := dataSize(word(line, sizeAt))
	if n = end + 1 + size; size == 0 || n <= len(in) && (in[n-2] != '\r' || in[n-1] != '\n') {
		return 0, false, ErrMalformed
	}
	return n, more, nil
}

func word(line []byte, i int) (w []byte) {
	for ; i >= 0; i-- {
		w, line, _ = bytes.Cut(line, []byte(" "))
	}
	return w
}

// NextValue splits the first item off a retrieval's whole reply, if it is for key.
func NextValue(reply, key []byte) (item, rest []byte) {
	const prefix = len("VALUE ")
	if len(reply) <= prefix+len(key) || reply[0] != 'V' || reply[prefix+len(key)] != ' ' || !bytes.HasPrefix(reply[prefix:], key) {
		return nil, reply
	}
	n, _, _ := nextText(reply)
	if n > len(reply) {
		return nil, reply
	}
	return reply[:n], reply[n:]
}

// IsError reports whether a whole text reply is an error.
func IsError(reply []byte) bool {
	return bytes.HasPrefix(reply, []byte("ERROR")) || bytes.HasPrefix(reply, []byte("CLIENT_ERROR")) || bytes.HasPrefix(reply, []byte("SERVER_ERROR"))
}
