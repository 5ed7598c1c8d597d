package migrate

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/ringproxy/ringproxy/internal/topology"
)

// A Sighting is what one shard had on it.
type Sighting struct {
	Shard  *topology.Shard
	Record Record
	Mark   topology.Mark
	// Run is empty unless the server is a master that has loaded its data.
	Run string
	// Err says why it has not answered, or has not taken what it was to be given.
	Err error
}

// A MarkPolicy says which mark a shard should bear, given the newest record.
type MarkPolicy func(Record, Sighting) topology.Mark

// Look reads the shards' records into the keeper's. Each shard has so long to answer.
func (k *Keeper) Look(ctx context.Context, shards []*topology.Shard, patience time.Duration) []Sighting {
	seen := make([]Sighting, len(shards))
	servers, isCache := make([]Server, len(shards)), make([]bool, len(shards))
	for i, shard := range shards {
		seen[i] = Sighting{Shard: shard, Err: shard.Down()}
	}
	k.onEach(ctx, seen, patience, func(ctx context.Context, store Store, i int) (err error) {
		var notes map[Note]string
		if err := twice(ctx, func() (err error) { notes, err = store.Notes(ctx, shards[i]); return err }); err != nil {
			return err
		}
		servers[i], _ = store.Inspect(ctx, shards[i]) // a pool that never migrates may be denied it
		seen[i].Mark, seen[i].Run, isCache[i] = topology.ParseMark(notes[MarkNote]), servers[i].Run, store.IsCache()
		seen[i].Record, err = ParseRecord(notes[RecordNote])
		return err
	})
	k.update(func(r Record) Record {
		for i := range seen {
			if k.isForeign(seen[i].Record) {
				seen[i].Record = Record{}
			}
			r = r.Merge(seen[i].Record)
		}
		return r
	})
	for i, s := range seen {
		if s.Run != "" {
			k.observe(s.Shard, servers[i], isCache[i])
		}
	}
	return seen
}

// Sync is Look that then writes the newest record wherever it is lacking, and the marks that a
// policy asks for, if there is one. It returns what the shards had before.
func (k *Keeper) Sync(ctx context.Context, shards []*topology.Shard, patience time.Duration, policy MarkPolicy) []Sighting {
	seen := k.Look(ctx, shards, patience)
	record := k.Record()
	text := record.String()
	k.onEach(ctx, seen, patience, func(ctx context.Context, store Store, i int) error {
		// The mark goes first: under a record that is up to date, a stale one would pass for a new plan's.
		if policy != nil {
			if mark := policy(record, seen[i]); mark != seen[i].Mark {
				if err := store.SetNote(ctx, shards[i], MarkNote, mark.String()); err != nil {
					return err
				}
			}
		} else if seen[i].Record.Generation < record.Generation {
			return nil
		}
		if text == seen[i].Record.String() {
			return nil
		}
		return store.SetNote(ctx, shards[i], RecordNote, text)
	})
	return seen
}

// onEach works at once on all the shards whose sightings have no error, and gives them theirs.
func (k *Keeper) onEach(ctx context.Context, seen []Sighting, patience time.Duration, work func(ctx context.Context, store Store, i int) error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	var working sync.WaitGroup
	for i := range seen {
		if seen[i].Err == nil {
			working.Go(func() { k.withStore(seen[i].Shard, func(store Store) { seen[i].Err = work(ctx, store, i) }) })
		}
	}
	working.Wait()
}

// AllAnswered returns an error for the first shard that has not.
func AllAnswered(seen []Sighting) error {
	if i := slices.IndexFunc(seen, func(s Sighting) bool { return s.Err != nil }); i >= 0 {
		return shardError(seen[i].Shard, seen[i].Err)
	}
	return nil
}

// AnyAnswered returns an error if no shard has.
func AnyAnswered(seen []Sighting) error {
	if slices.ContainsFunc(seen, func(s Sighting) bool { return s.Err == nil }) {
		return nil
	}
	return errors.Join(errors.New("no shard answers for the migration's record"), AllAnswered(seen))
}

// Traces says what the record, or failing that the marks, show of a plan: that it has begun,
// or that its reverse has and has not ended. Releases that keep no record leave only marks.
func Traces(plan topology.Plan, record Record, seen []Sighting) (begun, undoes bool) {
	begun, undoes = record.Plan == plan, record.Plan == plan.Reversed() && record.IsUnfinished()
	for _, s := range seen {
		if s.Record.Generation == record.Generation {
			begun = begun || s.Mark.Plan == plan
			undoes = undoes || s.Mark == topology.Mark{Plan: plan.Reversed()} && record.Plan != plan.Reversed()
		}
	}
	return begun, undoes
}
