package command

import (
	"cmp"
	"strings"

	"github.com/ringproxy/ringproxy/internal/keyspec"
)

// A Route is a way of handling commands. The commands page has a section for each.
type Route uint8

// The routes.
const (
	ByKey Route = iota
	Split
	Emulable
	Blocking
	EveryShard
	Transactional
	Scripting
	Messaging
	AnyShard
	Local
	Refused
)

// A Handler names what package redis runs for a command: one of these, or else a function that is
// listed there under a command's name.
type Handler string

// The handlers that many commands share.
const (
	Forward         Handler = "forward"          // to the shard that owns its keys
	ForwardAnywhere Handler = "forward anywhere" // to a shard that is up
	ForwardIfWhole  Handler = "forward if whole" // to the one shard that has its database, or else refuse it
	SplitKeys       Handler = "split keys"       // give each shard its own keys, and Merge
	AskAll          Handler = "ask all"          // send it to every shard, and Merge
	AskDatabase     Handler = "ask database"     // likewise, to those that can have the database's keys
	AskLiving       Handler = "ask living"       // likewise, and do without those that fail
	AskAny          Handler = "ask any"          // likewise, to one that is up
	Block           Handler = "block"            // let it wait at the shard that owns its keys
	PassOn          Handler = "pass on"          // for one that only the allow list lets through
	Refuse          Handler = "refuse"
)

// An Across is a way of running a command whose keys are on several shards.
type Across uint8

// The ways. All but WaitToPop need cross_shard: emulate.
const (
	NotAcross     Across = iota
	RunAtFirstKey        // on copies of the other keys
	RunAtLastKey
	Rename
	PopInOrder
	WaitToPop
	ReadEachStream
	MoveElement
	MoveMember
	SetIfAllNew
)

// Borrows reports whether the way runs the real command on copies.
func (a Across) Borrows() bool { return a == RunAtFirstKey || a == RunAtLastKey || a == Rename }

// A Cover is what a command with no key needs of a transaction's shard.
type Cover uint8

// The covers.
const (
	NoCover  Cover = iota
	EveryKey       // of its database
	EveryServer
)

// A Settling says when a command must wait until the client's earlier ones are answered, as it
// must if it changes the links that the client uses.
type Settling uint8

// The conditions.
const (
	Never Settling = iota
	Always
	IfAcrossShards
	IfBlocking
	IfSelecting     // in the transaction that it ends
	UnlessPipelined // behind other changes of subscriptions
	// AfterRejoining is for a message, which also waits for subscribers to be back at its shard.
	AfterRejoining
)

// A TxRole is what becomes of a command after MULTI.
type TxRole uint8

// The roles.
const (
	InMulti    TxRole = iota // goes to the shards between MULTI and EXEC
	AfterExec                // touches no data, and runs once the shards have answered
	NotQueued                // runs at once
	NotInMulti               // is refused, which dooms the transaction
)

// A ReplicaUse says when a command goes to a replica, in a pool with replica_reads.
type ReplicaUse uint8

// The uses.
const (
	NoReplica    ReplicaUse = iota
	ReplicaLast             // only if the master cannot answer
	ReplicaFirst            // unless the replica cannot answer
)

// A KeyType is a type of key as TYPE names it.
type KeyType string

// The types that a command can wait for.
const (
	List      KeyType = "list"
	SortedSet KeyType = "zset"
	Stream    KeyType = "stream"
)

// A Rule says how the proxy handles a command.
type Rule struct {
	Route Route
	// Handler is the command's own name, unless the rule gives another.
	Handler Handler
	// Note is for the commands page. For a refusal it is also the reason given.
	Note string
	// Merge makes one reply of the shards', for the handlers that say so.
	Merge Merge
	// ArgsPerKey is for SplitKeys, and so is ArgsAfterKeys, which every shard gets.
	ArgsPerKey, ArgsAfterKeys int
	Across                    Across
	Covers                    Cover
	Settles                   Settling
	InTx                      TxRole
	// Pops is the type of key that a blocking pop takes from.
	Pops KeyType
	// StaysOnWorker marks one that settles, and after which the client cannot change worker.
	StaysOnWorker bool
	// HasUndeclaredKeys marks one that may touch keys that it does not declare.
	HasUndeclaredKeys bool
	// NeedsEveryNode marks one that would be wrong, unnoticed, by an old map of a Cluster.
	NeedsEveryNode bool
	// IsLookup marks a read whose null reply is a miss.
	IsLookup bool
	// WhileSubscribed lets a RESP2 subscriber use the command.
	WhileSubscribed bool

	// findKeys replaces the key specs where they cannot be trusted.
	findKeys keyFinder
	// neverAllowed marks a refusal that the allow list cannot lift.
	neverAllowed bool
}

func refuse(why string) Rule { return Rule{Route: Refused, Handler: Refuse, Note: why} }

func local(note string) Rule { return Rule{Route: Local, Note: note, InTx: AfterExec} }

func everyShard(note string) Rule { return Rule{Route: EveryShard, Note: note} }

func split(argsPerKey int, merge Merge, note string) Rule {
	return Rule{Route: Split, Handler: SplitKeys, ArgsPerKey: argsPerKey, Merge: merge, Note: note}
}

func published(note string) Rule {
	return Rule{Route: Messaging, Handler: "publish", Settles: AfterRejoining, Note: note}
}

func emulated(how Across) Rule { return Rule{Route: Emulable, Handler: Forward, Across: how} }

func blockingPop(pops KeyType) Rule {
	return Rule{
		Route: Blocking, Handler: Block, Across: WaitToPop, Settles: Always, Pops: pops,
		Note: "Its keys may be on several shards; the first with an element is popped.",
	}
}

func (r Rule) merging(handler Handler, merge Merge) Rule {
	r.Handler, r.Merge = handler, merge
	return r
}

func (r Rule) withKeys(find keyFinder, note string) Rule {
	r.findKeys, r.Note = find, cmp.Or(note, r.Note)
	return r
}

func (r Rule) endingWith(args int) Rule {
	r.ArgsAfterKeys = args
	return r
}

func (r Rule) settling(when Settling) Rule {
	r.Settles = when
	return r
}

func (r Rule) exhaustive() Rule {
	r.NeedsEveryNode = true
	return r
}

func (r Rule) covering(what Cover) Rule {
	r.Covers = what
	return r
}

func (r Rule) subscribed() Rule {
	r.WhileSubscribed = true
	return r
}

func (r Rule) in(role TxRole) Rule {
	r.InTx = role
	return r
}

func ruleFor(c *keyspec.Command) Rule {
	if r, ok := rules[c.Name]; ok {
		r.Handler = cmp.Or(r.Handler, Handler(c.Name))
		return r
	}
	parent, sub, _ := strings.Cut(c.Name, "|")
	switch {
	case keyspec.ChangesConnection(c.Name):
		return linkState
	case c.Flags&keyspec.Blocking != 0 && (len(c.Keys) == 0 || c.Flags&keyspec.Hidden != 0):
		return linkState
	case c.Flags&keyspec.Blocking != 0:
		return blocks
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
