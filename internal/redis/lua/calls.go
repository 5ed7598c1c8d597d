package lua

import "slices"

// callers knows the names under which a script runs commands.
type callers struct {
	*Source
	aliases map[string]bool
}

// callers counts a name that is ever given redis.call, or if it must be sure, only one that always is.
func (s *Source) callers(values map[string][]expression, mustBeSure bool) callers {
	isCall := func(e expression) bool { return s.isRedisCall(e.first) && e.end == e.first+3 }
	c := callers{s, map[string]bool{}}
	for name, given := range values {
		c.aliases[name] = slices.ContainsFunc(given, isCall) && (!mustBeSure || !slices.ContainsFunc(given, func(e expression) bool { return !isCall(e) }))
	}
	return c
}

func (s *Source) isRedisCall(i int) bool {
	return s.isVariable(i) && s.is(i, "redis", "server") && s.is(i+1, ".") && s.is(i+2, "call", "pcall")
}

// endOfName returns what follows redis.call, or another name for it, that starts here. Otherwise it returns 0.
func (c callers) endOfName(i int) int {
	switch {
	case c.isRedisCall(i):
		return i + 3
	case c.isVariable(i) && c.aliases[string(c.textOf(i))]:
		return i + 1
	}
	return 0
}

// commandAt returns the arguments of a command that is run here, as redis.call(...) or pcall(redis.call, ...).
func (c callers) commandAt(i int) []expression {
	if end := c.endOfName(i); end > 0 && (c.is(end, "(") || c.is(end, ",") && c.is(i-1, "(") && c.is(i-2, "pcall")) {
		return c.listAt(end + 1)
	}
	return nil
}

// WithoutTailCalls returns the script with each "return redis.call(...)" in brackets. If that name is
// given to a Lua function, the function can then still tell which line called it.
func (s *Source) WithoutTailCalls() []byte {
	c, out, copied := s.callers(s.values(), true), make([]byte, 0, len(s.text)), 0
	for i := 0; i < len(s.tokens); i++ {
		open := c.endOfName(i)
		if open == 0 || !s.is(i-1, "return") || !s.is(open, "(") {
			continue
		}
		last := s.tokens[open].partner
		if s.is(last, ")") && s.is(last+1, "", ";", "end", "else", "elseif", "until") {
			start, end := s.tokens[i].start, s.tokens[last].end
			out = append(append(out, s.text[copied:start]...), '(')
			out = append(append(out, s.text[start:end]...), ')')
			copied, i = end, last
		}
	}
	return append(out, s.text[copied:]...)
}

// Mentions reports whether the script uses a name.
func (s *Source) Mentions(name string) bool {
	return slices.ContainsFunc(s.tokens, func(t token) bool { return t.kind == word && string(s.text[t.start:t.end]) == name })
}
