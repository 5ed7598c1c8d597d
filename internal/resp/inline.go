package resp

import (
	"bytes"
	"encoding/hex"
	"slices"
	"strings"
)

const (
	// blanks may lead a word or follow a quoted one; only wordEnds end a bare one.
	blanks   = " \t\r\n\v\f"
	wordEnds = " \t\r\n"

	errUnbalanced = ProtocolError("unbalanced quotes in request")
)

func (p *Parser) parseInline(in []byte, req *Request) (int, error) {
	end, state := p.line.find(in, '\n')
	if state == lineUnfinished {
		return 0, nil
	}
	if state == lineTooLong {
		return 0, ProtocolError("too big inline request")
	}
	p.line = lineFinder{}
	line := bytes.TrimSuffix(in[:end], []byte("\r"))

	// Words are no longer than their source, so this never moves under Args.
	req.words = slices.Grow(req.words[:0], len(line))
	req.Args = req.Args[:0]
	for {
		if line = bytes.TrimLeft(line, blanks); len(line) == 0 {
			req.encode()
			return end + 1, nil
		}
		start := len(req.words)
		var ok bool
		if req.words, line, ok = appendWord(req.words, line); !ok {
			return 0, errUnbalanced
		}
		req.Args = append(req.Args, slices.Clip(req.words[start:]))
	}
}

// appendWord decodes the word at the start of line: bare text, which may end in
// one quoted part.
func appendWord(dst, line []byte) (word, rest []byte, ok bool) {
	n := bytes.IndexAny(line, wordEnds+`"'`)
	if n < 0 {
		return append(dst, line...), nil, true
	}
	dst = append(dst, line[:n]...)
	quote := line[n]
	if quote != '"' && quote != '\'' {
		return dst, line[n:], true
	}
	for line = line[n+1:]; len(line) > 0; line = line[n:] {
		if line[0] == quote {
			return dst, line[1:], len(line) == 1 || strings.IndexByte(blanks, line[1]) >= 0
		}
		var c byte
		c, n = unescape(line, quote)
		dst = append(dst, c)
	}
	return dst, nil, false
}

// unescape decodes one byte of quoted text and says how many it was written with.
func unescape(text []byte, quote byte) (c byte, n int) {
	if text[0] != '\\' || len(text) == 1 || quote == '\'' && text[1] != '\'' {
		return text[0], 1
	}
	if len(text) >= 4 && text[1] == 'x' {
		var decoded [1]byte
		if _, err := hex.Decode(decoded[:], text[2:4]); err == nil {
			return decoded[0], 4
		}
	}
	if i := strings.IndexByte("nrtba", text[1]); i >= 0 {
		return "\n\r\t\b\a"[i], 2
	}
	return text[1], 2
}
