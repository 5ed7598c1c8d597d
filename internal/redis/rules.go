package redis

//go:generate go test -run TestTheCommandsPageMatchesTheTable -update

var (
	forwarded = rule{route: byKey, run: (*request).forward}
	lookedUp  = rule{route: byKey, run: (*request).forward, lookup: true}
	anywhere  = rule{route: anyShard, run: (*request).forwardAnywhere, inTx: afterBlock}
	summed    = rule{route: split, run: (*request).splitSum, note: "The counts are added up."}
	noCluster = here(func(r *request) { r.reject("ERR This instance has cluster support disabled") },
		"The error that a standalone Redis gives.")

	readsMany    = emulated(noDestination)
	writesFirst  = emulated(firstKey)
	renames      = rule{route: emulable, run: (*request).forward, across: (*request).renameAcross, settles: whenEmulating}
	popsInOrder  = rule{route: emulable, run: (*request).forward, across: (*request).popAcross}
	blocks       = rule{route: blocking, run: (*request).block, settles: always, note: "Its keys must share a shard."}
	runsScript   = rule{route: scripting, run: (*request).eval, note: "By its declared keys. The proxy remembers the script."}
	runsByHash   = rule{route: scripting, run: (*request).evalSHA, note: "By its declared keys. A remembered script is first loaded where it is missing."}
	runsFunction = rule{route: scripting, run: (*request).fcall, note: "By its declared keys."}
	onAllEngines = rule{route: scripting, run: (*request).broadcast, note: "On every shard; OK only if all agree."}
	killsScript  = rule{route: scripting, run: (*request).killScript, inTx: afterBlock, note: "On every shard, over links that the script is not holding up."}
	published    = rule{route: messaging, run: (*request).publish, note: "To the shard that would own a key of the channel's name."}
	channelNames = rule{route: messaging, run: (*request).channels, inTx: afterBlock, note: "The union over the shards."}
	channelCount = rule{route: messaging, run: (*request).subscribers, inTx: afterBlock, note: "The highest count among the shards."}

	tracks = rule{route: local, run: (*request).clientTracking, settles: always, ties: true, inTx: never, note: "Turned on at every shard. RESP3 only, without REDIRECT."}

	administrative = refuse("it is about one server; run it on the shard itself, or list it under allow")
	linkState      = rule{route: refused, run: (*request).refuse, sealed: true, note: "it would change a link that other clients share"}
	noKeys         = refuse("it names no key to choose a shard by")
	hiddenKeys     = rule{route: refused, run: (*request).forwardHome, runsAtHome: true, note: "the shards do not say where all its keys are"}
)

// rules holds every command that is not simply forwarded by its keys or refused
// for having none. "name|*" stands for a command's other subcommands.
var rules = map[string]rule{
	"get": lookedUp, "getex": lookedUp, "getdel": lookedUp, "hget": lookedUp,
	"move":    forwarded.withKeys(moveKeys, "Pins must put the key on the same shard in both databases."),
	"sort_ro": forwarded.withKeys(sortKeys, "A BY or GET pattern needs a hash tag or pinned prefix before its `*`."),

	"mget": {route: split, run: (*request).splitGet, note: "Values come back in the order of the keys."},
	"mset": {route: split, run: (*request).splitSet, note: "OK only if every shard says so."},
	"del":  summed, "unlink": summed, "exists": summed, "touch": summed,

	"sunion": readsMany, "sinter": readsMany, "sdiff": readsMany, "sintercard": readsMany,
	"zunion": readsMany, "zinter": readsMany, "zdiff": readsMany, "zintercard": readsMany,
	"pfcount": readsMany, "lcs": readsMany,
	"sunionstore": writesFirst, "sinterstore": writesFirst, "sdiffstore": writesFirst,
	"zunionstore": writesFirst, "zinterstore": writesFirst, "zdiffstore": writesFirst, "zrangestore": writesFirst,
	"pfmerge": writesFirst, "bitop": writesFirst, "geosearchstore": writesFirst,
	"georadius":         emulated(lastKey).withKeys(geoKeys(6), ""),
	"georadiusbymember": emulated(lastKey).withKeys(geoKeys(5), ""),
	"sort":              emulated(lastKey).withKeys(sortKeys, "With a BY or GET pattern it is never emulated, and the pattern needs a hash tag or pinned prefix before its `*`."),
	"copy":              emulated(lastKey).withKeys(copyKeys, ""),
	"rename":            renames, "renamenx": renames,
	"lmpop": popsInOrder, "zmpop": popsInOrder,

	"blpop": blockingPop(listType), "brpop": blockingPop(listType), "blmpop": blockingPop(listType),
	"bzpopmin": blockingPop(zsetType), "bzpopmax": blockingPop(zsetType), "bzmpop": blockingPop(zsetType),
	"xread": {
		route: blocking, run: (*request).readStreams, keys: streamKeys, across: (*request).readStreamsAcross, settles: whenBlocking,
		note: "With or without BLOCK. Keys on several shards need `cross_shard: emulate`.",
	},
	"xreadgroup": {route: blocking, run: (*request).readStreams, keys: streamKeys, settles: whenBlocking, note: blocks.note},
	"wait":       {route: blocking, run: (*request).awaitReplicas, settles: always, note: "On every shard of the database; the lowest count."},

	"scan":       everywhere((*request).scan, "One shard after another, with a stateless cursor below 2^53. It fails on reaching a shard that is down."),
	"keys":       everywhere((*request).listKeys, "The shards' keys, one shard after another."),
	"dbsize":     everywhere((*request).countKeys, "The sum."),
	"randomkey":  everywhere((*request).randomKey, "Shards are weighted by their number of keys."),
	"flushdb":    everywhere((*request).flushDB, "OK only if every shard says so."),
	"flushall":   everywhere((*request).broadcast, "OK only if every shard says so."),
	"lastsave":   everywhere((*request).lowest, "The earliest.").in(afterBlock),
	"info":       everywhere((*request).info, "Sums for data and memory; the proxy's own clients and commands. Shards that are down are left out, and counted under `# Ringproxy`.").in(afterBlock),
	"config|get": everywhere((*request).configGet, "Only settings known to hold no secret, from the shards that answer. `maxmemory` is the sum, and is left out unless all answer.").in(afterBlock),

	"multi":   {route: transactional, run: (*request).multi, inTx: atOnce},
	"exec":    {route: transactional, run: (*request).exec, inTx: atOnce, settles: whenSelecting},
	"discard": {route: transactional, run: (*request).discard, inTx: atOnce},
	"watch":   {route: transactional, run: (*request).watchKeys, inTx: atOnce, settles: always},
	"unwatch": {route: transactional, run: (*request).unwatchKeys, inTx: afterBlock},

	"eval": runsScript, "eval_ro": runsScript, "evalsha": runsByHash, "evalsha_ro": runsByHash,
	"fcall": runsFunction, "fcall_ro": runsFunction,
	"function|load": onAllEngines, "function|delete": onAllEngines, "function|flush": onAllEngines, "function|restore": onAllEngines,
	"script|kill": killsScript, "function|kill": killsScript,
	"script|load":    {route: scripting, run: (*request).scriptLoad, inTx: afterBlock, note: "On every shard that is up. The proxy remembers the script for the others."},
	"script|exists":  {route: scripting, run: (*request).scriptExists, inTx: afterBlock, note: "1 if every shard that is up has it, once remembered scripts are loaded."},
	"script|flush":   {route: scripting, run: (*request).scriptFlush, note: "On every shard. The proxy forgets its scripts too."},
	"function|stats": {route: scripting, run: (*request).functionStats, inTx: afterBlock, note: "From a shard that is running a function, or else the first."},
	"function|list":  anywhere, "function|dump": anywhere,

	"subscribe": subscription(channelKind), "psubscribe": subscription(patternKind), "ssubscribe": subscription(shardKind),
	"unsubscribe": unsubscription(channelKind), "punsubscribe": unsubscription(patternKind), "sunsubscribe": unsubscription(shardKind),
	"publish": published, "spublish": published,
	"pubsub|channels": channelNames, "pubsub|shardchannels": channelNames,
	"pubsub|numsub": channelCount, "pubsub|shardnumsub": channelCount, "pubsub|numpat": channelCount,

	"command": anywhere, "command|*": anywhere, "lolwut": anywhere,

	"ping":                here((*request).ping, "").subscribed(),
	"quit":                here((*request).quit, "").subscribed().in(atOnce),
	"reset":               here((*request).reset, "").subscribed().in(atOnce).settling(),
	"echo":                here((*request).echo, ""),
	"time":                here((*request).time, "The proxy's clock."),
	"role":                here((*request).role, "A master with no replicas."),
	"auth":                here((*request).auth, "As one of the pool's [users](security.md#users), or as on a Redis with no password if it has none."),
	"acl|whoami":          here((*request).whoami, ""),
	"hello":               here((*request).hello, "The version is the lowest among the shards.").settling().in(never),
	"select":              here((*request).selectDB, "For this client only.").settling(),
	"client|id":           here((*request).clientID, ""),
	"client|getname":      here((*request).clientGetName, ""),
	"client|setname":      here((*request).clientSetName, ""),
	"client|setinfo":      here((*request).clientSetInfo, ""),
	"client|reply":        here((*request).clientReply, "").in(never),
	"client|info":         here((*request).clientInfo, ""),
	"client|list":         here((*request).clientList, ownClients),
	"client|kill":         here((*request).clientKill, ownClients).settling(),
	"client|unblock":      here((*request).clientUnblock, ownClients),
	"client|tracking":     tracks,
	"client|caching":      here((*request).clientCaching, "").in(never),
	"client|trackinginfo": here((*request).clientTrackingInfo, ""),
	"client|getredir":     here((*request).clientGetRedirect, ""),
	"slowlog|get":         here((*request).slowlogGet, ownRequests).settling(),
	"slowlog|len":         here((*request).slowlogLen, ownRequests).settling(),
	"slowlog|reset":       here((*request).slowlogReset, ownRequests).settling(),
	"cluster|*":           noCluster, "readonly": noCluster, "readwrite": noCluster, "asking": noCluster,

	"migrate": refuse("it would take keys off their shard and block it meanwhile").withKeys(migrateKeys, ""),
	"swapdb":  refuse("the shards cannot swap at the same moment"),

	"acl|*": administrative, "config|*": administrative, "latency|*": administrative, "client|*": administrative,
	"module|*": administrative, "memory|*": administrative,
	"bgrewriteaof": administrative, "bgsave": administrative, "save": administrative,
	"debug": administrative, "shutdown": administrative, "pfselftest": administrative,
	"failover": administrative, "replicaof": administrative, "slaveof": administrative,
}

const (
	ownClients  = "This pool's clients on this proxy."
	ownRequests = "This pool's [slow requests](status.md#slowlog) on this proxy."
)
