package resp

import (
	"bytes"
	"errors"
	"math"
)

// ErrMalformed is returned for bytes that are not a RESP reply.
var ErrMalformed = errors.New("malformed reply")

// A Scanner finds where each reply ends, whatever command it answers and however
// deeply it nests. The zero value is ready for use.
type Scanner struct {
	pos      int   // the input before this is whole values and headers
	owed     int64 // values still to come
	searched int   // bytes after pos known to hold no line end
}

// Scan returns the length of the reply at the start of in, or 0 if it is not all
// there yet.
func (s *Scanner) Scan(in []byte) (int, error) {
	if s.owed == 0 {
		s.owed = 1
	}
	for s.owed > 0 {
		if s.pos == len(in) {
			return 0, nil
		}
		next, children, err := s.step(in)
		if next == 0 {
			return 0, err
		}
		s.pos, s.searched = next, 0
		s.owed += children - 1
	}
	n := s.pos
	s.pos = 0
	return n, nil
}

// Skip gives up the whole values of an unfinished reply, and returns their length.
// Scan must then be given only what follows them.
func (s *Scanner) Skip() (n int) {
	n, s.pos = s.pos, 0
	return n
}

// Needs follows a Scan of the same input that returned 0. It returns how long the reply says that
// it is at least, or 0.
func (s *Scanner) Needs(in []byte) int {
	if s.pos == len(in) || in[s.pos] != '$' && in[s.pos] != '=' {
		return 0
	}
	header := Scanner{pos: s.pos}
	if n, next, _ := header.count(in); next > 0 {
		return next + int(n) + 2
	}
	return 0
}

// step passes one scalar or one aggregate's header. It returns the position after
// it, or 0 if it is unfinished, and the number of values that it announces.
func (s *Scanner) step(in []byte) (next int, children int64, err error) {
	kind := in[s.pos]
	switch kind {
	case '+', '-', ':', '_', ',', '#', '(':
		return s.lineEnd(in), 0, nil
	case '$', '=', '!', '*', '~', '>', '%', '|':
	default:
		return 0, 0, ErrMalformed
	}
	n, next, err := s.count(in)
	switch {
	case next == 0 || n < 0:
		return next, 0, err
	case kind == '*' || kind == '~' || kind == '>':
		return next, n, nil
	case kind == '%':
		return next, 2 * n, nil
	case kind == '|': // attributes precede the value that they describe
		return next, 2*n + 1, nil
	case n+2 > int64(len(in)-next):
		return 0, 0, nil
	}
	if next += int(n) + 2; in[next-2] != '\r' || in[next-1] != '\n' {
		return 0, 0, ErrMalformed
	}
	return next, 0, nil
}

func (s *Scanner) count(in []byte) (n int64, next int, err error) {
	if n, next, ok := shortLength(in, s.pos); ok && in[next-1] == '\n' {
		return int64(n), next, nil
	}
	if next = s.lineEnd(in); next == 0 {
		return 0, 0, nil
	}
	n, ok := ParseInt(in[s.pos+1 : next-2])
	nullable := in[s.pos] == '$' || in[s.pos] == '*'
	if !ok || n > math.MaxUint32 || n < -1 || n == -1 && !nullable {
		return 0, 0, ErrMalformed
	}
	return n, next, nil
}

// lineEnd passes over a bare line feed, which a script's error text can hold.
func (s *Scanner) lineEnd(in []byte) int {
	for {
		i := bytes.IndexByte(in[s.pos+s.searched:], '\n')
		if i < 0 {
			s.searched = len(in) - s.pos
			return 0
		}
		s.searched += i
		if end := s.pos + s.searched; in[end-1] == '\r' {
			return end + 1
		}
		s.searched++
	}
}
