package lua

// An expression is the tokens from first up to end.
type expression struct{ first, end int }

// expressionAt stops at a function's keyword, since its body holds statements.
func (s *Source) expressionAt(first int) expression {
	i := first
	for {
		for s.is(i, "not", "-", "#") {
			i++
		}
		if i = s.endOfTerm(i); !s.is(i, "..", "or", "and", "+", "-", "*", "/", "%", "^", "==", "~=", "<", ">", "<=", ">=") {
			return expression{first, i}
		}
		i++
	}
}

func (s *Source) endOfTerm(i int) int {
	if i >= len(s.tokens) || s.is(i, "function") {
		return min(i+1, len(s.tokens))
	}
	if s.is(i, "=", "in", ")", "]", "}") { // so that no token is read for two lists
		return i
	}
	for i = s.tokens[i].partner + 1; ; {
		switch {
		case s.is(i, ".", ":") && s.isA(i+1, word) && !s.is(i+1, "in"):
			i += 2
		case s.is(i, "(", "[", "{"):
			i = s.tokens[i].partner + 1
		default:
			return i
		}
	}
}

// listAt reads expressions with commas between.
func (s *Source) listAt(i int) (list []expression) {
	for i < len(s.tokens) && !s.is(i, ")", "]", "}") {
		list = append(list, s.expressionAt(i))
		if i = list[len(list)-1].end; !s.is(i, ",") {
			break
		}
		i++
	}
	return list
}

// isVariable tells a name from a field.
func (s *Source) isVariable(i int) bool { return s.isA(i, word) && !s.is(i-1, ".", ":") }

// namesBefore reads a list of variables backwards, and returns it in order.
func (s *Source) namesBefore(end int) (names []string) {
	first := end - 1
	for s.is(first-1, ",") && s.isVariable(first-2) {
		first -= 2
	}
	for i := first; i < end && s.isVariable(i); i += 2 {
		names = append(names, string(s.textOf(i)))
	}
	return names
}

// values returns all that each variable is ever given: by assignment, in a loop, or as a function's
// parameter. It knows no scopes.
func (s *Source) values() map[string][]expression {
	values, parameters := map[string][]expression{}, map[string][]string{}
	give := func(names []string, list []expression) {
		for i := 0; i < len(names) && len(list) > 0; i++ {
			if last := list[len(list)-1]; i < len(list) || s.is(last.end-1, ")") { // a call can give several
				values[names[i]] = append(values[names[i]], list[min(i, len(list)-1)])
			}
		}
	}
	for i, t := range s.tokens {
		switch {
		case s.is(i, "=") && !t.isInTable || s.is(i, "in"):
			give(s.namesBefore(i), s.listAt(i+1))
		case s.is(i, "function") && s.is(i+2, "("):
			parameters[string(s.textOf(i+1))] = s.namesBefore(s.tokens[i+2].partner)
		case s.is(i, "function") && s.is(i+1, "(") && s.is(i-1, "="):
			parameters[string(s.textOf(i-2))] = s.namesBefore(s.tokens[i+1].partner)
		case s.isVariable(i) && s.is(i+1, "(") && !s.is(i-1, "function"):
			if names := parameters[string(s.textOf(i))]; names != nil {
				list := s.listAt(i + 2)
				give(names[:min(len(names), len(list))], list)
			}
		}
	}
	return values
}
