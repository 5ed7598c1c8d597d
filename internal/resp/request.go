// Package resp frames and encodes the Redis protocol, RESP2 and RESP3.
//
// It does no I/O and knows no commands. Its parsers keep only their position:
// the caller owns the bytes, and offers an unfinished frame again from its first
// byte when more has arrived. No memory is allocated for a declared length.
package resp

import "math"

const (
	// MaxBulk is Redis's default limit on one argument.
	MaxBulk = 512 << 20
	// MaxLine is Redis's limit on an inline command or a length line.
	MaxLine = 64 << 10

	maxUntrustedArgs = 10
	maxUntrustedBulk = 16 << 10
)

// A ProtocolError is input that Redis would answer with this text before closing
// the connection.
type ProtocolError string

func (e ProtocolError) Error() string { return "Protocol error: " + string(e) }

// A Request is one parsed command. Its slices point into the parser's input or
// into the Request, and are valid until either is reused.
type Request struct {
	// Args is empty for input that Redis ignores, such as a blank line.
	Args [][]byte
	// Wire is the command in canonical form, so a shard cannot frame it otherwise.
	Wire []byte
	// Inline is set if it came as a line of words.
	Inline bool

	words, encoded []byte
}

// Release lets go of the input, and of memory that an unusually large request
// made the Request keep.
func (r *Request) Release() {
	if cap(r.Args) > 1024 || cap(r.words)+cap(r.encoded) > MaxLine {
		*r = Request{}
	}
	clear(r.Args)
	r.Args, r.Wire = r.Args[:0], nil
}

func (r *Request) encode() {
	if cap(r.encoded) > MaxLine {
		r.encoded = nil // a long one may have been kept by whoever sent it on
	}
	r.encoded = AppendCommand(r.encoded[:0], r.Args...)
	r.Wire = r.encoded
}

// A Parser splits one connection's input into requests, accepting and refusing
// what Redis does. The zero value is ready for use.
type Parser struct {
	// Untrusted applies the tighter limits that Redis has before a login.
	Untrusted bool

	pos      int // the input before this is whole arguments
	argsLeft int
	line     lineFinder
}

// Parse reads the request at the start of in and returns its length, or 0 if it
// is not all there yet. It refuses an argument longer than maxBulk.
func (p *Parser) Parse(in []byte, maxBulk int, req *Request) (int, error) {
	if len(in) == 0 {
		return 0, nil
	}
	if req.Inline = in[0] != '*'; req.Inline {
		return p.parseInline(in, req)
	}
	if p.pos > 0 {
		// Look only at the new bytes. Once the request is whole, one more pass
		// collects the arguments, so a waiting client holds no list of them.
		if n, err := p.parseArray(in, maxBulk, nil); n == 0 {
			return 0, err
		}
	}
	return p.parseArray(in, maxBulk, req)
}

// Needs follows a Parse of the same input that returned 0. It returns how long the request says
// that it is at least, or 0.
func (p *Parser) Needs(in []byte) int {
	if p.pos == 0 {
		return 0
	}
	size, start, state := p.length(in, p.pos)
	if state != lineWhole || size < 0 || size > math.MaxInt32 {
		return 0
	}
	return start + int(size) + 2
}

func (p *Parser) parseArray(in []byte, maxBulk int, req *Request) (int, error) {
	// Redis skips, without looking, the bytes where a line end should be.
	canonical := true
	if req != nil {
		req.Args = req.Args[:0]
	}
	if p.pos == 0 {
		if err := p.parseCount(in); p.pos == 0 {
			return 0, err
		}
		canonical = in[p.pos-1] == '\n'
	}
	for ; p.argsLeft > 0; p.argsLeft-- {
		size, start, state := p.length(in, p.pos)
		switch {
		case state == lineUnfinished:
			return 0, nil
		case state == lineTooLong:
			return 0, ProtocolError("too big bulk count string")
		case in[p.pos] != '$':
			return 0, ProtocolError("expected '$', got '" + string(in[p.pos:p.pos+1]) + "'")
		case state == lineNotANumber || size < 0 || size > int64(maxBulk):
			return 0, ProtocolError("invalid bulk length")
		case p.Untrusted && size > maxUntrustedBulk:
			return 0, ProtocolError("unauthenticated bulk length")
		}
		end := start + int(size)
		if end+2 > len(in) {
			return 0, nil
		}
		if req != nil {
			req.Args = append(req.Args, in[start:end:end])
			canonical = canonical && in[start-1] == '\n' && in[end] == '\r' && in[end+1] == '\n'
		}
		p.pos = end + 2
	}
	n := p.pos
	p.pos = 0
	if req != nil {
		if req.Wire = in[:n]; !canonical {
			req.encode()
		}
	}
	return n, nil
}

// parseCount moves past the line that opens an array, if that is whole and valid.
func (p *Parser) parseCount(in []byte) error {
	switch count, next, state := p.length(in, 0); {
	case state == lineUnfinished:
	case state == lineTooLong:
		return ProtocolError("too big mbulk count string")
	case state == lineNotANumber || count > math.MaxInt32:
		return ProtocolError("invalid multibulk length")
	case p.Untrusted && count > maxUntrustedArgs:
		return ProtocolError("unauthenticated multibulk length")
	default:
		p.pos, p.argsLeft = next, int(max(count, 0))
	}
	return nil
}

type lineState int

const (
	lineWhole lineState = iota
	lineUnfinished
	lineTooLong
	lineNotANumber
)

// length reads a line such as "$12\r\n" at in[pos:], and returns the number and
// the position after the line.
func (p *Parser) length(in []byte, pos int) (n int64, next int, state lineState) {
	if n, next, ok := shortLength(in, pos); ok {
		p.line = lineFinder{}
		return int64(n), next, lineWhole
	}
	end, state := p.line.find(in[pos:], '\r')
	if state != lineWhole {
		return 0, 0, state
	}
	if next = pos + end + 2; next > len(in) {
		return 0, 0, lineUnfinished
	}
	p.line = lineFinder{}
	n, ok := ParseInt(in[pos+min(1, end) : pos+end])
	if !ok {
		return 0, next, lineNotANumber
	}
	return n, next, lineWhole
}

// shortLength reads the usual length lines, those of one or two digits.
func shortLength(in []byte, pos int) (n, next int, ok bool) {
	if pos+5 > len(in) {
		return 0, 0, false
	}
	line := in[pos : pos+5]
	first, second := line[1]-'0', line[2]-'0'
	switch {
	case first > 9 || line[0] <= '\r':
	case line[2] == '\r':
		return int(first), pos + 4, true
	case line[3] == '\r' && second <= 9 && first != 0:
		return int(first*10 + second), pos + 5, true
	}
	return 0, 0, false
}

// A lineFinder looks for the end of a line without reading a byte twice.
type lineFinder struct {
	searched int
}

// find returns the index of the terminator. Redis searches with C's strchr, so a
// line with a NUL in it never ends.
func (f *lineFinder) find(in []byte, terminator byte) (int, lineState) {
	limit := min(len(in), MaxLine+1)
	for ; f.searched < limit && in[f.searched] != 0; f.searched++ {
		if in[f.searched] == terminator {
			return f.searched, lineWhole
		}
	}
	if len(in) > MaxLine {
		return 0, lineTooLong
	}
	return 0, lineUnfinished
}
