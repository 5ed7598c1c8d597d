package lua

import (
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/ringproxy/ringproxy/internal/keyspec"
)

// maxHints bounds a Reach's lists. Further keys count as unknown.
const maxHints = 16

// AboutAllKeys lists the commands that reach a whole database.
var AboutAllKeys = []string{"keys", "scan", "randomkey", "dbsize", "flushdb", "flushall", "swapdb"}

// A Reach is the keys that a script appears to use beside those that it declares.
type Reach struct {
	// Prefixes are how some start, and Args are the places in ARGV, from 1, of how others start.
	Prefixes []string
	Args     []int
	// Extends says that some are a declared key with more after it.
	Extends bool
	// HasUnknown says that the text does not tell where some come from.
	HasUnknown bool
	// CoversDatabase says that it runs one of AboutAllKeys.
	CoversDatabase bool
}

// IsDeclared reports whether there are none.
func (r *Reach) IsDeclared() bool {
	return len(r.Prefixes)+len(r.Args) == 0 && !r.Extends && !r.HasUnknown && !r.CoversDatabase
}

var builtin = sync.OnceValue(func() map[string]*keyspec.Command {
	byName := map[string]*keyspec.Command{}
	for i := range keyspec.Builtin {
		byName[keyspec.Builtin[i].Name] = &keyspec.Builtin[i]
	}
	return byName
})

// A tracer follows keys back to where they come from.
type tracer struct {
	*Source
	Reach
	values map[string][]expression
	queue  []lead
	seen   map[variable]bool
}

// A lead is an expression that gives a key, or the start of one if it is extended.
type lead struct {
	expression
	isExtended bool
}

type variable struct {
	name       string
	isExtended bool
}

// Reach takes time in proportion to the text.
func (s *Source) Reach() Reach {
	t := &tracer{Source: s, values: s.values(), seen: map[variable]bool{}}
	c := s.callers(t.values, false)
	for i := range s.tokens {
		if args := c.commandAt(i); args != nil {
			t.command(args)
		} else if s.isVariable(i) && s.is(i, "redis", "server") && s.is(i+1, "[") {
			t.HasUnknown = true
		}
	}
	for i, followed := 0, map[lead]bool{}; i < len(t.queue); i++ {
		if l := t.queue[i]; !followed[l] {
			followed[l] = true
			t.follow(l)
		}
	}
	return t.Reach
}

func (t *tracer) command(args []expression) {
	words := make([][]byte, len(args))
	for i, arg := range args {
		if words[i] = t.textOf(arg.first); t.isA(arg.first, literal) {
			words[i] = t.startOfString(arg.first)
		}
	}
	name := strings.ToLower(string(words[0]))
	spec := builtin()[name]
	if len(words) > 1 && builtin()[name+"|"+strings.ToLower(string(words[1]))] != nil {
		spec = builtin()[name+"|"+strings.ToLower(string(words[1]))]
	}
	keys := []int{1} // for a module's command, or one that is chosen as the script runs
	switch isLiteral := t.isA(args[0].first, literal); {
	case !isLiteral && len(args) == 1:
		t.HasUnknown = true
	case isLiteral && slices.Contains(AboutAllKeys, name):
		t.CoversDatabase, keys = true, nil
	case isLiteral && name == "spublish":
		keys = nil
	case isLiteral && spec != nil:
		keys, _ = spec.AppendKeys(nil, words)
	}
	for _, at := range keys {
		if at < len(args) {
			t.queue = append(t.queue, lead{expression: args[at]})
		}
	}
}

func (t *tracer) follow(l lead) {
	end := t.endOfTerm(l.first)
	choice := end
	for choice < l.end && !t.is(choice, "or", "and") {
		choice = t.tokens[choice].partner + 1
	}
	if choice < l.end {
		if t.queue = append(t.queue, lead{expression{choice + 1, l.end}, l.isExtended}); t.is(choice, "and") {
			return
		}
	}
	t.followTerm(l.first, end, l.isExtended || end < l.end && t.is(end, ".."))
}

func (t *tracer) followTerm(i, end int, isExtended bool) {
	isCall := t.is(end-1, ")") && !t.is(i, "(")
	switch {
	case t.isA(i, literal) && !isCall:
		t.addPrefix(string(t.startOfString(i)))
	case t.is(i, "KEYS") && !isCall:
		t.Extends = t.Extends || isExtended
	case t.is(i, "ARGV") && end == i+4 && t.is(i+1, "["):
		t.addArg(string(t.textOf(i + 2)))
	case t.is(i, "("):
		t.queue = append(t.queue, lead{t.expressionAt(i + 1), isExtended})
	case t.is(i, "unpack", "ipairs", "pairs", "tostring") && t.is(i+1, "("):
		t.queue = append(t.queue, lead{t.expressionAt(i + 2), isExtended})
	case t.is(i, "table") && t.is(i+2, "remove") && t.is(i+3, "("):
		t.queue = append(t.queue, lead{t.expressionAt(i + 4), isExtended})
	case t.is(i, "nil", "false"):
	case t.isA(i, word) && !isCall && t.values[string(t.textOf(i))] != nil:
		t.followVariable(variable{string(t.textOf(i)), isExtended})
	default:
		t.HasUnknown = true
	}
}

func (t *tracer) followVariable(v variable) {
	if !t.seen[v] {
		t.seen[v] = true
		for _, value := range t.values[v.name] {
			t.queue = append(t.queue, lead{value, v.isExtended})
		}
	}
}

func (t *tracer) addPrefix(prefix string) {
	switch {
	case prefix == "" || len(t.Prefixes) == maxHints:
		t.HasUnknown = true
	case !slices.Contains(t.Prefixes, prefix):
		t.Prefixes = append(t.Prefixes, prefix)
	}
}

func (t *tracer) addArg(index string) {
	switch n, err := strconv.Atoi(index); {
	case err != nil || n < 1 || len(t.Args) == maxHints:
		t.HasUnknown = true
	case !slices.Contains(t.Args, n):
		t.Args = append(t.Args, n)
	}
}
