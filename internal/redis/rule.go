package redis

import (
	"cmp"
	"strings"

	"github.com/ringproxy/ringproxy/internal/keyspec"
	"github.com/ringproxy/ringproxy/internal/metrics"
)

// A route is a way of handling commands. The commands page has a section for each.
type route uint8

const (
	byKey route = iota
	split
	emulable
	blocking
	everyShard
	transactional
	scripting
	messaging
	anyShard
	local
	refused
)

// A txRole is what becomes of a command after MULTI.
type txRole uint8

const (
	inBlock    txRole = iota // goes to the shards between MULTI and EXEC
	afterBlock               // touches no data, and runs once the block has
	atOnce                   // is not queued
	never                    // is refused, which dooms the transaction
)

// A rule says how the proxy handles a command.
type rule struct {
	route route
	run   func(*request)
	// note is for the commands page. For a refusal it is also the reason given.
	note string
	// keys replaces the key specs where they cannot be trusted.
	keys keyFinder
	// across handles keys on several shards under cross_shard: emulate. It is
	// given their positions.
	across func(r *request, keys []int)
	// settles reports whether the command must wait until the client's earlier
	// ones are answered, as it must if it changes the links that the client uses.
	settles func(s *session, args [][]byte) bool
	// ties marks one that settles and then ties the client to its worker for long.
	ties bool
	// changesSubs marks the only commands that need not wait for a change of subscriptions.
	changesSubs bool
	inTx        txRole
	// pops is the type of key that a blocking pop takes from.
	pops keyType
	// sealed marks a refusal that the allow list cannot lift, and runsAtHome one that does
	// not hold in a database that is all on one shard.
	sealed, runsAtHome bool
	// lookup marks a read whose null reply is a miss.
	lookup bool
	// whileSubscribed lets a RESP2 subscriber use the command.
	whileSubscribed bool
}

func always(*session, [][]byte) bool { return true }

func refuse(why string) rule { return rule{route: refused, run: (*request).refuse, note: why} }

func here(run func(*request), note string) rule {
	return rule{route: local, run: run, note: note, inTx: afterBlock}
}

func everywhere(run func(*request), note string) rule {
	return rule{route: everyShard, run: run, note: note}
}

func (r rule) withKeys(keys keyFinder, note string) rule {
	r.keys, r.note = keys, cmp.Or(note, r.note)
	return r
}

func (r rule) settling() rule {
	r.settles = always
	return r
}

func (r rule) subscribed() rule {
	r.whileSubscribed = true
	return r
}

func (r rule) in(role txRole) rule {
	r.inTx = role
	return r
}

func ruleFor(c *keyspec.Command) rule {
	if r, ok := rules[c.Name]; ok {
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

func (r *request) refuse() { r.refuseBecause(r.cmd.note) }

func (r *request) refuseBecause(why string) {
	r.turnAway(metrics.Refused, "'"+r.cmd.Name+"' is not available through ringproxy: "+why)
}
