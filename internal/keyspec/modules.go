package keyspec

import (
	"slices"
	"strings"
)

var (
	firstKey    = Spec{Index: 1, Step: 1}
	countedKeys = func(at int) Spec { return Spec{Index: at, Counted: true, First: 1, Step: 1} }
)

// understated has the true keys of those commands of Redis's own modules that declare too few, in
// some version at least.
var understated = map[string]Command{
	"json.mget":     {Arity: -3, Keys: []Spec{{Index: 1, Last: -2, Step: 1}}},
	"json.mset":     {Arity: -4, Keys: []Spec{{Index: 1, Last: -1, Step: 3}}},
	"json.debug":    {Arity: -2, Keys: []Spec{{Index: 1, Keyword: "MEMORY", Step: 1}}},
	"ts.madd":       {Arity: -4, Keys: []Spec{{Index: 1, Last: -1, Step: 3}}},
	"ts.createrule": {Arity: -3, Keys: []Spec{{Index: 1, Last: 1, Step: 1}}},
	"ts.deleterule": {Arity: -3, Keys: []Spec{{Index: 1, Last: 1, Step: 1}}},
	"ts.nrange":     {Arity: -3, Keys: []Spec{countedKeys(1)}},
	"ts.nrevrange":  {Arity: -3, Keys: []Spec{countedKeys(1)}},
	"ts.read":       {Arity: -2, Keys: []Spec{firstKey}, Flags: Blocking},
	"cms.merge":     {Arity: -4, Keys: []Spec{firstKey, countedKeys(2)}},
	"tdigest.merge": {Arity: -4, Keys: []Spec{firstKey, countedKeys(2)}},
}

// searching lists the commands that find their keys by labels. So does any of the search module's,
// by an index, unless it is about suggestions.
var searching = []string{"ts.mget", "ts.mrange", "ts.mrevrange", "ts.queryindex", "ts.querylabels"}

// Corrected returns a command with the keys that it really has.
func Corrected(c Command) Command {
	if right, ok := understated[c.Name]; ok {
		c.Arity, c.Keys, c.Flags = right.Arity, right.Keys, c.Flags&^Hidden|right.Flags
	}
	name := strings.TrimPrefix(c.Name, "_")
	if slices.Contains(searching, name) || strings.HasPrefix(name, "ft.") && !strings.HasPrefix(name, "ft.sug") {
		c.Keys, c.Flags = nil, c.Flags|Hidden
	}
	return c
}
