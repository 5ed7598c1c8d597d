package reshard

import (
	"context"
	"fmt"
	"slices"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

const autoFirst = "start with the earlier file and reshard: auto, and then make the edit"

// firstLayout is for shards that have no record. It takes the file's, unless their keys show that
// the file has been edited along with reshard: auto.
func (p *Pool) firstLayout(ctx context.Context, f *file, all *topology.Layout, seen []migrate.Sighting) (*topology.Layout, error) {
	own, err := p.layoutFor(f, topology.Plan{To: f.fingerprint})
	if err != nil || len(f.Cluster) > 0 {
		return own, err
	}
	store := p.newStore()
	defer store.Close()
	found := takeSample(ctx, seen, patience(all), func(ctx context.Context, shard *topology.Shard) ([]topology.Key, error) {
		return migrate.SampleAll(ctx, store, shard, f.DB, sampleSize)
	})
	if err := checkSample(f, found, found.strayShare(own), seen, store.IsCache()); err != nil {
		return nil, err
	}
	if found.strayShare(own) == 0 {
		return own, nil
	}
	for _, s := range seen {
		if owners := s.Record.Layouts.Placements[s.Record.To].Shards; owners != nil && found[s.Shard.Name] != nil {
			return nil, fmt.Errorf("shard %s holds keys that were placed by other names, such as %q; names place keys, so give the shards those", s.Shard.Name, owners[0].Name)
		}
	}
	guess, err := p.NewLayout(beforeEdit(f, found, seen))
	if err == nil && found.strayShare(guess) == 0 {
		return guess, nil
	}
	if i := slices.IndexFunc(f.drained(), func(name string) bool { return found[name] != nil }); i >= 0 {
		return nil, fmt.Errorf("shard %s has drain: true and holds keys, and nothing says how they were placed; %s", f.drained()[i], autoFirst)
	}
	p.warnOfStrays(found.strayShare(own))
	p.strays.Store(new(percent(found.strayShare(own)) + " of the keys are on shards that do not own them, so the layout is not recorded; " +
		autoFirst + ", or reload to keep this one"))
	return own, nil
}

// checkSample returns an error if the shards that it lacks could change what it shows.
func checkSample(f *file, found sample, strays float64, seen []migrate.Sighting, isCache bool) error {
	switch silence := migrate.AllAnswered(seen); {
	case silence == nil:
	case slices.ContainsFunc(f.Shards, func(s config.Shard) bool { return s.Drain && !s.Abandon }):
		return fmt.Errorf("the shards that answer have no record, so a drained one may still have keys: %w", silence)
	case !isCache: // keys that are all in their places may still be the first of a move
		return fmt.Errorf("the shards that answer have no record, and one that does not may have it: %w; "+
			"if it is dead for good, give it drain: true and abandon: true", silence)
	case strays > 0:
		return fmt.Errorf("the keys are not where the file places them, and a shard that does not answer may have the record: %w", silence)
	}
	for _, name := range f.drained() {
		if keys, isAsked := found[name]; isAsked && keys == nil {
			return fmt.Errorf("shard %s has drain: true, and will not list its keys; %s", name, autoFirst)
		}
	}
	return nil
}

// beforeEdit guesses the earlier file: a shard that has been added is still empty, and one that is to be drained is not.
func beforeEdit(f *file, found sample, seen []migrate.Sighting) config.Pool {
	before := f.Pool
	before.Shards = slices.DeleteFunc(slices.Clone(f.Shards), func(line config.Shard) bool {
		return slices.ContainsFunc(seen, func(s migrate.Sighting) bool {
			return s.Shard.Name == line.Name && s.Err == nil && !found.mayHaveKeys(line.Name)
		})
	})
	before.Pins = slices.DeleteFunc(slices.Clone(f.Pins), func(pin config.Pin) bool {
		return pin.Shard != "" && !slices.ContainsFunc(before.Shards, func(s config.Shard) bool { return s.Name == pin.Shard })
	})
	for i := range before.Shards {
		before.Shards[i].Drain = false
	}
	return before
}
