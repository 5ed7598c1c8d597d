package sender

import (
	"slices"

	"github.com/ringproxy/ringproxy/internal/abilities"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// Shards are those with the indexes from First up to End.
type Shards struct{ First, End int }

// OneShard is just that one.
func OneShard(shard int) Shards { return Shards{shard, shard + 1} }

// AllShards is those of the client's layout.
func (s *Sender) AllShards() Shards { return Shards{0, len(s.Client.Layout.Shards)} }

// DatabaseShards is those that can have keys of the client's database.
func (s *Sender) DatabaseShards() Shards { return s.ShardsOf(s.db) }

// ShardsOf is those that can have keys of a database.
func (s *Sender) ShardsOf(db int) Shards {
	if only, ok := s.Client.Layout.OnlyShard(db); ok {
		return OneShard(only)
	}
	return s.AllShards()
}

// Locate returns the place of a key in the client's database.
func (s *Sender) Locate(key []byte) topology.Place { return s.Client.Layout.Place(s.db, key) }

// ToRead is the Dest of a request that reads one key.
func (s *Sender) ToRead(key []byte) Dest {
	return Dest{Place: s.Locate(key), OnlyReads: true, HasOneKey: true}
}

// ShardOf returns the index of a link's shard.
func (s *Sender) ShardOf(link *relay.Link) int {
	return slices.Index(s.Client.Layout.Shards, link.Shard())
}

// CanReach answers the call if any of the shards is known to be down, so that a command for
// several fails before one has run it.
func (s *Sender) CanReach(shards Shards, call *relay.Call) bool {
	for shard := shards.First; shard < shards.End; shard++ {
		if _, failure := s.Link(shard); failure != nil {
			call.Fail(failure.Reason, failure.Reply)
			return false
		}
	}
	return true
}

// Refusal returns the error that one of the shards has for a command, or "" if all take it.
func (s *Sender) Refusal(shards Shards, c abilities.Command) string {
	for _, shard := range s.Client.Layout.Shards[shards.First:shards.End] {
		if refusal := shard.Abilities().Refusals[c]; refusal != "" {
			return refusal
		}
	}
	return ""
}

// Abilities returns those of a shard.
func (s *Sender) Abilities(shard int) *abilities.Shard {
	return s.Client.Layout.Shards[shard].Abilities()
}
