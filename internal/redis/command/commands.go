package command

//go:generate go test -run TestTheCommandsPageMatchesTheTable -update

var (
	forwarded = Rule{Route: ByKey, Handler: Forward}
	lookedUp  = Rule{Route: ByKey, Handler: Forward, IsLookup: true}
	anywhere  = Rule{Route: AnyShard, Handler: ForwardAnywhere, InTx: AfterExec}
	scansKey  = Rule{Route: ByKey, Handler: "hscan", Note: "The cursor is the proxy's own. If the key's server changes, the scan starts again."}
	summed    = split(1, Sum, "The counts are added up.")
	noCluster = Rule{Route: Local, Handler: "cluster", InTx: AfterExec, Note: "The error that a standalone Redis gives."}

	atFirstKey   = emulated(RunAtFirstKey)
	atLastKey    = emulated(RunAtLastKey)
	renames      = emulated(Rename).settling(IfAcrossShards)
	popsInOrder  = emulated(PopInOrder)
	blocks       = Rule{Route: Blocking, Handler: Block, Settles: Always, Note: "Its keys must share a shard."}
	waitsToMove  = Rule{Route: Blocking, Handler: Block, Across: MoveElement, Settles: Always, Note: "Keys on two shards need `cross_shard: emulate`."}
	runsScript   = Rule{Route: Scripting, Handler: "eval", HasUndeclaredKeys: true, Note: "By its declared keys. The proxy remembers the script."}
	runsByHash   = Rule{Route: Scripting, Handler: "evalsha", HasUndeclaredKeys: true, Note: "By its declared keys. A remembered script is first loaded where it is missing."}
	runsFunction = Rule{Route: Scripting, Handler: "fcall", HasUndeclaredKeys: true, Note: "By its declared keys."}
	onAllEngines = Rule{Route: Scripting, Handler: AskAll, Merge: Same, NeedsEveryNode: true, Covers: EveryServer, Note: "On every shard; OK only if all agree."}
	killsScript  = Rule{Route: Scripting, Handler: "script|kill", InTx: AfterExec, Note: "On every shard, over links that the script is not holding up."}
	channelNames = Rule{Route: Messaging, Handler: AskLiving, Merge: Union, InTx: AfterExec, Note: "The union over the shards."}
	channelCount = Rule{Route: Messaging, Handler: AskLiving, Merge: Highest, InTx: AfterExec, Note: "The highest count among the shards."}
	subscribes   = Rule{Route: Messaging, Settles: UnlessPipelined, WhileSubscribed: true, InTx: NotInMulti, Note: "At every shard, with one confirmation for each name."}

	tracks = Rule{Route: Local, Settles: Always, StaysOnWorker: true, InTx: NotInMulti, Note: "Turned on at every shard. The target of REDIRECT must be a client of the same proxy."}

	administrative = refuse("it is about one server; run it on the shard itself, or list it under allow")
	linkState      = Rule{Route: Refused, Handler: Refuse, neverAllowed: true, Note: "it would change a link that other clients share"}
	replication    = Rule{Route: Refused, Handler: Refuse, neverAllowed: true, Note: "no one server has all the keys; ask each shard itself, as with redis-cli -h SHARD --rdb"}
	noKeys         = refuse("it names no key to choose a shard by")
	hiddenKeys     = Rule{Route: Refused, Handler: ForwardIfWhole, HasUndeclaredKeys: true, Note: "the shards do not say where all its keys are"}
)

// rules holds every command that is not simply forwarded by its keys or refused
// for having none. "name|*" stands for a command's other subcommands.
var rules = map[string]Rule{
	"get": lookedUp, "getex": lookedUp, "getdel": lookedUp, "hget": lookedUp,
	"hscan": scansKey, "sscan": scansKey, "zscan": scansKey,
	"move":    forwarded.withKeys(moveKeys, "Pins must put the key on the same shard in both databases."),
	"sort_ro": forwarded.withKeys(sortKeys, "A BY or GET pattern needs a hash tag or pinned prefix before its `*`."),

	"mget":      split(1, InKeyOrder, "Values come back in the order of the keys."),
	"mset":      split(2, Same, "OK only if every shard says so."),
	"json.mget": split(1, InKeyOrder, "Values come back in the order of the keys.").endingWith(1),
	"del":       summed, "unlink": summed, "exists": summed, "touch": summed,

	"sunion": atFirstKey, "sinter": atFirstKey, "sdiff": atFirstKey, "sintercard": atFirstKey,
	"zunion": atFirstKey, "zinter": atFirstKey, "zdiff": atFirstKey, "zintercard": atFirstKey,
	"pfcount": atFirstKey, "lcs": atFirstKey,
	"sunionstore": atFirstKey, "sinterstore": atFirstKey, "sdiffstore": atFirstKey,
	"zunionstore": atFirstKey, "zinterstore": atFirstKey, "zdiffstore": atFirstKey, "zrangestore": atFirstKey,
	"pfmerge": atFirstKey, "bitop": atFirstKey, "geosearchstore": atFirstKey,
	"georadius":         atLastKey.withKeys(geoKeys(6), ""),
	"georadiusbymember": atLastKey.withKeys(geoKeys(5), ""),
	"sort":              atLastKey.withKeys(sortKeys, "With a BY or GET pattern it is never emulated, and the pattern needs a hash tag or pinned prefix before its `*`."),
	"copy":              atLastKey.withKeys(copyKeys, ""),
	"rename":            renames, "renamenx": renames,
	"lmpop": popsInOrder, "zmpop": popsInOrder,
	"lmove": emulated(MoveElement), "rpoplpush": emulated(MoveElement), "msetnx": emulated(SetIfAllNew),
	"smove": {Route: Emulable, Across: MoveMember},

	"blpop": blockingPop(List), "brpop": blockingPop(List), "blmpop": blockingPop(List),
	"bzpopmin": blockingPop(SortedSet), "bzpopmax": blockingPop(SortedSet), "bzmpop": blockingPop(SortedSet),
	"blmove": waitsToMove, "brpoplpush": waitsToMove,
	"xread": {
		Route: Blocking, Handler: "xread", findKeys: streamKeys, Across: ReadEachStream, Settles: IfBlocking,
		Note: "With or without BLOCK. Keys on several shards need `cross_shard: emulate`.",
	},
	"xreadgroup": {Route: Blocking, Handler: "xread", findKeys: streamKeys, Settles: IfBlocking, Note: blocks.Note},
	"wait":       {Route: Blocking, Settles: Always, Covers: EveryKey, Note: "On every shard of the database; the lowest count."},
	"waitaof":    {Route: Blocking, Handler: "wait", Settles: Always, Covers: EveryKey, Note: "On every shard of the database; the lowest counts."},

	"scan":       everyShard("One shard after another, with a stateless cursor below 2^53. It fails on reaching a shard that is down."),
	"keys":       everyShard("The shards' keys, one shard after another.").exhaustive().covering(EveryKey),
	"dbsize":     everyShard("The sum.").merging(AskDatabase, Sum).covering(EveryKey),
	"randomkey":  everyShard("Shards are weighted by their number of keys.").covering(EveryKey),
	"flushdb":    everyShard("OK only if every shard says so.").exhaustive().covering(EveryKey),
	"flushall":   everyShard("OK only if every shard says so.").exhaustive().covering(EveryServer),
	"lastsave":   everyShard("The earliest.").merging(AskAll, Lowest).in(AfterExec),
	"info":       everyShard("Sums for data and memory; the proxy's own clients and commands. Shards that are down or refuse `INFO` are left out, and counted under `# Ringproxy`. A client that asks only for `memory`, `persistence` or `keyspace` gets the refusal.").in(AfterExec),
	"config|get": everyShard("Only settings known to hold no secret, from the shards that answer. `maxmemory` is the sum, and is left out unless all answer.").in(AfterExec),

	"multi":   {Route: Transactional, InTx: NotQueued},
	"exec":    {Route: Transactional, InTx: NotQueued, Settles: IfSelecting},
	"discard": {Route: Transactional, InTx: NotQueued},
	"watch":   {Route: Transactional, InTx: NotQueued, Settles: Always},
	"unwatch": {Route: Transactional, InTx: AfterExec},

	"eval": runsScript, "eval_ro": runsScript, "evalsha": runsByHash, "evalsha_ro": runsByHash,
	"fcall": runsFunction, "fcall_ro": runsFunction,
	"function|load": onAllEngines, "function|delete": onAllEngines, "function|flush": onAllEngines, "function|restore": onAllEngines,
	"script|kill": killsScript, "function|kill": killsScript,
	"script|load":    {Route: Scripting, InTx: AfterExec, Note: "On every shard that is up. The proxy remembers the script for the others."},
	"script|exists":  {Route: Scripting, InTx: AfterExec, Note: "1 if every shard that is up has it, once remembered scripts are loaded."},
	"script|flush":   {Route: Scripting, NeedsEveryNode: true, Covers: EveryServer, Note: "On every shard. The proxy forgets its scripts too."},
	"function|stats": {Route: Scripting, InTx: AfterExec, Note: "From a shard that is running a function, or else the first."},
	"function|list":  {Route: AnyShard, Handler: AskAny, Merge: usersLibraries, InTx: AfterExec, Note: "Without the libraries that hold a migration's record."},
	"function|dump":  {Route: AnyShard, Handler: AskAny, Merge: usersDump, InTx: AfterExec, Note: "Without the libraries that hold a migration's record."},

	"subscribe": subscribes, "psubscribe": subscribes, "ssubscribe": subscribes.exhaustive(),
	"unsubscribe": subscribes, "punsubscribe": subscribes, "sunsubscribe": subscribes,
	"publish":         published("Through the first shard that is up, after the client's earlier commands."),
	"spublish":        published("To the shard that would own a key of the channel's name."),
	"pubsub|channels": channelNames, "pubsub|shardchannels": channelNames,
	"pubsub|numsub": channelCount, "pubsub|shardnumsub": channelCount, "pubsub|numpat": channelCount,

	"command": anywhere, "command|*": anywhere, "lolwut": anywhere,

	"ping":                local("").subscribed(),
	"quit":                local("").subscribed().in(NotQueued),
	"reset":               local("").subscribed().in(NotQueued).settling(Always),
	"echo":                local(""),
	"time":                local("The proxy's clock."),
	"role":                local("A master with no replicas."),
	"auth":                local("As one of the pool's [users](security.md#users), or as on a Redis with no password if it has none.").settling(Always),
	"monitor":             local("This pool's commands on this proxy.").in(NotInMulti),
	"acl|whoami":          local(""),
	"hello":               local("The version is the lowest among the shards.").settling(Always).in(NotInMulti),
	"select":              local("For this client only.").settling(Always),
	"client|id":           local(""),
	"client|getname":      local(""),
	"client|setname":      local(""),
	"client|setinfo":      local(""),
	"client|reply":        local("").in(NotInMulti),
	"client|no-touch":     local("For this client only.").settling(Always).in(NotInMulti),
	"client|info":         local(""),
	"client|list":         local(ownClients),
	"client|kill":         local(ownClients).settling(Always),
	"client|unblock":      local(ownClients),
	"client|tracking":     tracks,
	"client|caching":      local("").in(NotInMulti),
	"client|trackinginfo": local(""),
	"client|getredir":     local(""),
	"slowlog|get":         local(ownRequests).settling(Always),
	"slowlog|len":         local(ownRequests).settling(Always),
	"slowlog|reset":       local(ownRequests).settling(Always),
	"cluster|*":           noCluster, "readonly": noCluster, "readwrite": noCluster, "asking": noCluster,

	"migrate": refuse("it would take keys off their shard and block it meanwhile").withKeys(migrateKeys, ""),
	"swapdb":  refuse("the shards cannot swap at the same moment"),

	"acl|*": administrative, "config|*": administrative, "latency|*": administrative, "client|*": administrative,
	"module|*": administrative, "memory|*": administrative,
	"bgrewriteaof": administrative, "bgsave": administrative, "save": administrative,
	"debug": administrative, "shutdown": administrative, "pfselftest": administrative,
	"sync": replication, "psync": replication, "replconf": replication,
	"failover": administrative, "replicaof": administrative, "slaveof": administrative,
}

const (
	ownClients  = "This pool's clients on this proxy."
	ownRequests = "This pool's [slow requests](status.md#slowlog) on this proxy."
)
