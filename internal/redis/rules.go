package redis

import (
	"strings"

	"github.com/ringproxy/ringproxy/internal/keyspec"
	"github.com/ringproxy/ringproxy/internal/metrics"
)

//go:generate go test -run TestTheCommandsPageMatchesTheTable -update

// A route is a way of handling commands. The commands page has a section for each.
type route uint8

const (
	byKey route = iota
	split
	everyShard
	anyShard
	local
	refused
)

// A rule says how the proxy handles a command.
type rule struct {
	route route
	run   func(*request)
	// note is for the commands page. For a refusal it is also the reason given.
	note string
	// keys replaces the key specs where they cannot be trusted.
	keys keyFinder
	// settles makes the command wait until the client's earlier ones are answered.
	settles bool
	// lookup marks a read whose null reply is a miss.
	lookup bool
}

func keyed(keys keyFinder, note string) rule {
	return rule{route: byKey, run: (*request).forward, keys: keys, note: note}
}

func refuse(why string) rule { return rule{route: refused, run: (*request).refuse, note: why} }

func here(run func(*request), note string) rule { return rule{route: local, run: run, note: note} }

func everywhere(run func(*request), note string) rule {
	return rule{route: everyShard, run: run, note: note}
}

func (r rule) settling() rule {
	r.settles = true
	return r
}

var (
	forwarded = keyed(nil, "")
	lookedUp  = rule{route: byKey, run: (*request).forward, lookup: true}
	scripted  = rule{route: byKey, run: (*request).runScript, note: "With no keys, on the first shard."}
	anywhere  = rule{route: anyShard, run: (*request).forwardAnywhere}
	summed    = rule{route: split, run: (*request).splitSum, note: "The counts are added up."}
	flushed   = everywhere((*request).broadcast, "OK only if every shard says so.")
	noCluster = here(func(r *request) { r.reject("ERR This instance has cluster support disabled") },
		"The error that a standalone Redis gives.")

	administrative = refuse("it is about one server; run it on the shard itself")
	linkState      = refuse("it would change a link that other clients share")
	wouldBlock     = refuse("it would block a link that other clients share")
	noKeys         = refuse("it names no key to choose a shard by")
	hiddenKeys     = refuse("the shards do not say where all its keys are")
)

// rules holds every command that is not simply forwarded by its keys or refused
// for having none. "name|*" stands for a command's other subcommands.
var rules = map[string]rule{
	"get": lookedUp, "getex": lookedUp, "getdel": lookedUp, "hget": lookedUp,

	"eval": scripted, "eval_ro": scripted, "evalsha": scripted, "evalsha_ro": scripted, "fcall": scripted, "fcall_ro": scripted,

	"sort":              keyed(sortKeys, "A BY or GET pattern needs a hash tag before its `*`."),
	"sort_ro":           keyed(sortKeys, "As SORT."),
	"georadius":         keyed(geoKeys(6), ""),
	"georadiusbymember": keyed(geoKeys(5), ""),
	"xread":             {route: byKey, run: (*request).readStreams, keys: streamKeys, note: "Without BLOCK."},
	"xreadgroup":        {route: byKey, run: (*request).readStreams, keys: streamKeys, note: "Without BLOCK."},

	"mget": {route: split, run: (*request).splitGet, note: "Values come back in the order of the keys."},
	"mset": {route: split, run: (*request).splitSet, note: "OK only if every shard says so."},
	"del":  summed, "unlink": summed, "exists": summed, "touch": summed,

	"scan":       everywhere((*request).scan, "One shard after another, with a stateless cursor below 2^53. It fails on reaching a shard that is down."),
	"keys":       everywhere((*request).concatenate, "The shards' keys, one shard after another."),
	"dbsize":     everywhere((*request).sum, "The sum."),
	"randomkey":  everywhere((*request).randomKey, "Shards are weighted by their number of keys."),
	"lastsave":   everywhere((*request).earliest, "The earliest."),
	"info":       everywhere((*request).info, "Sums for data and memory; the proxy's own clients and commands. Shards that are down are left out, and counted under `# Ringproxy`."),
	"config|get": everywhere((*request).configGet, "Only settings known to hold no secret, from the shards that answer. `maxmemory` is the sum, and is left out unless all answer."),
	"flushdb":    flushed, "flushall": flushed,

	"command": anywhere, "command|*": anywhere, "lolwut": anywhere,

	"ping":           here((*request).ping, ""),
	"echo":           here((*request).echo, ""),
	"time":           here((*request).time, "The proxy's clock."),
	"role":           here((*request).role, "A master with no replicas."),
	"quit":           here((*request).quit, ""),
	"auth":           here((*request).auth, "As a Redis with no password."),
	"acl|whoami":     here((*request).whoami, ""),
	"hello":          here((*request).hello, "The version is the lowest among the shards.").settling(),
	"select":         here((*request).selectDB, "For this client only.").settling(),
	"reset":          here((*request).reset, "").settling(),
	"client|id":      here((*request).clientID, ""),
	"client|getname": here((*request).clientGetName, ""),
	"client|setname": here((*request).clientSetName, ""),
	"client|setinfo": here((*request).clientSetInfo, ""),
	"client|reply":   here((*request).clientReply, ""),
	"client|info":    here((*request).clientInfo, ""),
	"client|list":    here((*request).clientList, "This pool's clients on this proxy."),
	"client|kill":    here((*request).clientKill, "This pool's clients on this proxy.").settling(),
	"cluster|*":      noCluster, "readonly": noCluster, "readwrite": noCluster, "asking": noCluster,

	"migrate": refuse("it would take keys off their shard and block it meanwhile"),
	"swapdb":  refuse("the shards cannot swap at the same moment"),

	"client|*": linkState, "monitor": linkState, "script|debug": linkState,
	"sync": linkState, "psync": linkState, "replconf": linkState,
	"multi": linkState, "exec": linkState, "discard": linkState, "watch": linkState, "unwatch": linkState,
	"subscribe": linkState, "psubscribe": linkState, "ssubscribe": linkState,
	"unsubscribe": linkState, "punsubscribe": linkState, "sunsubscribe": linkState,
	"wait": wouldBlock,

	"acl|*": administrative, "config|*": administrative, "latency|*": administrative,
	"module|*": administrative, "slowlog|*": administrative, "memory|*": administrative,
	"bgrewriteaof": administrative, "bgsave": administrative, "save": administrative,
	"debug": administrative, "shutdown": administrative, "pfselftest": administrative,
	"failover": administrative, "replicaof": administrative, "slaveof": administrative,
}

func ruleFor(c *keyspec.Command) rule {
	if r, ok := rules[c.Name]; ok {
		return r
	}
	parent, sub, _ := strings.Cut(c.Name, "|")
	switch {
	case c.Flags&keyspec.Blocking != 0:
		return wouldBlock
	case c.Flags&keyspec.Hidden != 0:
		return hiddenKeys
	case len(c.Keys) > 0:
		return forwarded
	case sub == "help":
		return anywhere
	}
	if r, ok := rules[parent+"|*"]; ok {
		return r
	}
	return noKeys
}

func (r *request) refuse() { r.refuseBecause(r.cmd.note) }

func (r *request) refuseBecause(why string) {
	fail(r.call, metrics.Refused, "ERR '"+r.cmd.Name+"' is not available through ringproxy: "+why)
}
