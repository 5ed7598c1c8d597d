// Package lua reads the text of a Redis script, to find the keys that it reaches for. It runs nothing,
// and takes any bytes: what is not Lua gives a useless answer, and the shard then rejects it.
package lua

import "bytes"

type kind uint8

const (
	symbol  kind = iota
	word         // a name, a keyword or a number
	literal      // a string
)

// A token is a run of the source.
type token struct {
	kind       kind
	start, end int
	// partner is the index of the bracket that closes this one, or else the token's own.
	partner int
	// isInTable says that the nearest bracket round it is a table's.
	isInTable bool
}

// A Source is a script, cut into tokens.
type Source struct {
	text   []byte
	tokens []token
}

// Body returns where a script's Lua begins, which is after any #! line.
func Body(text []byte) int {
	if !bytes.HasPrefix(text, []byte("#!")) {
		return 0
	}
	return after(text, 0, "\n")
}

// after returns the position that follows the next end, or the length of the text.
func after(text []byte, at int, end string) int {
	if n := bytes.Index(text[at:], []byte(end)); n >= 0 {
		return at + n + len(end)
	}
	return len(text)
}

// Read keeps the text.
func Read(text []byte) *Source {
	s := &Source{text: text}
	var open []int
	for at := Body(text); at < len(text); {
		t, isToken := s.next(at)
		if at = t.end; !isToken {
			continue
		}
		t.partner, t.isInTable = len(s.tokens), len(open) > 0 && s.is(open[len(open)-1], "{")
		switch c := text[t.start]; {
		case t.kind != symbol:
		case c == '(' || c == '[' || c == '{':
			open = append(open, len(s.tokens))
		case (c == ')' || c == ']' || c == '}') && len(open) > 0:
			s.tokens[open[len(open)-1]].partner, open = len(s.tokens), open[:len(open)-1]
		}
		s.tokens = append(s.tokens, t)
	}
	if len(open) > 0 { // it is not Lua, and its expressions could overlap
		s.tokens = nil
	}
	return s
}

// next reports false for a space or a comment.
func (s *Source) next(at int) (t token, isToken bool) {
	text := s.text
	t = token{start: at, end: at + 1}
	switch c := text[at]; {
	case c <= ' ':
		return t, false
	case bytes.HasPrefix(text[at:], []byte("--")):
		if t.end = s.longString(at + 2); t.end == 0 {
			for t.end = at; t.end < len(text) && text[t.end] != '\n' && text[t.end] != '\r'; {
				t.end++
			}
		}
		return t, false
	case c == '"' || c == '\'':
		for ; t.end < len(text) && text[t.end] != c; t.end++ {
			if text[t.end] == '\\' {
				t.end++
			}
		}
		t.kind, t.end = literal, min(t.end+1, len(text))
	case isWordByte(c):
		for t.kind = word; t.end < len(text) && isWordByte(text[t.end]); {
			t.end++
		}
	case c == '[':
		if end := s.longString(at); end > 0 {
			t.kind, t.end = literal, end
		}
	default:
		for _, long := range [...]string{"...", "..", "==", "~=", "<=", ">="} {
			if bytes.HasPrefix(text[at:], []byte(long)) {
				t.end = at + len(long)
				break
			}
		}
	}
	return t, true
}

func isWordByte(c byte) bool {
	return c == '_' || c >= '0' && c <= '9' || c|0x20 >= 'a' && c|0x20 <= 'z'
}

// longString returns the end of a [==[string]==] that starts here, or 0.
func (s *Source) longString(at int) int {
	rest, isBracket := bytes.CutPrefix(s.text[at:], []byte("["))
	inner := bytes.TrimLeft(rest, "=")
	if !isBracket || !bytes.HasPrefix(inner, []byte("[")) {
		return 0
	}
	level := len(rest) - len(inner)
	return after(s.text, at+level+2, "]"+string(rest[:level])+"]")
}

// textOf is empty past either end.
func (s *Source) textOf(i int) []byte {
	if i < 0 || i >= len(s.tokens) {
		return nil
	}
	return s.text[s.tokens[i].start:s.tokens[i].end]
}

func (s *Source) is(i int, texts ...string) bool {
	for _, text := range texts {
		if string(s.textOf(i)) == text {
			return true
		}
	}
	return false
}

func (s *Source) isA(i int, k kind) bool { return i >= 0 && i < len(s.tokens) && s.tokens[i].kind == k }

// startOfString returns what a literal holds, up to its first escape.
func (s *Source) startOfString(i int) []byte {
	text := s.textOf(i)
	if text[0] == '[' {
		return bytes.Trim(text, "[=]")
	}
	start, _, _ := bytes.Cut(bytes.TrimSuffix(text[1:], text[:1]), []byte(`\`))
	return start
}
