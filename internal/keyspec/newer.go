package keyspec

import "strings"

// Newer has the commands of later servers and of Redis's own modules, for a shard that will not list
// its own. Their arities are loose, so the shard has the last word.
var Newer = func() []Command {
	commands := []Command{
		{Name: "waitaof", Arity: 4, Flags: Blocking},
		{Name: "client|no-touch", Arity: 3},
		{Name: "msetex", Arity: -4, Flags: Write, Keys: []Spec{{Index: 1, Counted: true, First: 1, Step: 2}}},
		// These have gained an option since 7.0.
		{Name: "zrank", Arity: -3}, {Name: "zrevrank", Arity: -3},
	}
	add := func(flags Flags, prefix, names string) {
		for name := range strings.FieldsSeq(names) {
			commands = append(commands, Corrected(Command{Name: prefix + name, Arity: -2, Flags: flags, Keys: []Spec{firstKey}}))
		}
	}
	add(Write, "", `delex delifeq increx hexpire hexpireat hpexpire hpexpireat hpersist hgetdel hgetex hsetex
		xackdel xdelex xnack xcfgset vadd vrem vsetattr`)
	add(ReadOnly, "", `digest hexpiretime hpexpiretime httl hpttl
		vcard vdim vemb vgetattr vinfo vismember vlinks vrandmember vrange vsim`)
	add(Write, "ar", "del delrange insert mset ring seek set")
	add(ReadOnly, "ar", "count get getrange grep info lastitems len mget next op scan")
	add(Write, "json.", "set mset merge del forget clear toggle numincrby nummultby numpowby strappend arrappend arrinsert arrpop arrtrim")
	add(ReadOnly, "json.", "get mget type strlen arrindex arrlen objkeys objlen resp debug")
	add(Write, "bf.", "reserve add madd insert loadchunk")
	add(ReadOnly, "bf.", "exists mexists info card scandump")
	add(Write, "cf.", "reserve add addnx insert insertnx del loadchunk")
	add(ReadOnly, "cf.", "exists mexists count info scandump")
	add(Write, "cms.", "initbydim initbyprob incrby merge")
	add(ReadOnly, "cms.", "query info")
	add(Write, "topk.", "reserve add incrby")
	add(ReadOnly, "topk.", "query count list info")
	add(Write, "tdigest.", "create add reset merge")
	add(ReadOnly, "tdigest.", "min max quantile byrank byrevrank rank revrank cdf trimmed_mean info")
	add(Write, "ts.", "create alter add madd incrby decrby del createrule deleterule")
	add(ReadOnly, "ts.", "get range revrange nrange nrevrange read info mget mrange mrevrange queryindex")
	return commands
}()
