package migrate

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/ringproxy/ringproxy/internal/topology"
)

// ShareLibraries gives a layout's new owners the function libraries that the pool has now, since
// their new keys need them. A shard that has been in a pool before, as its record in seen shows,
// also loses those that were deleted while it was away.
func (k *Keeper) ShareLibraries(ctx context.Context, layout *topology.Layout, seen []Sighting) (warnings []string, err error) {
	store := k.newStore()
	defer store.Close()
	scripting, ok := store.(Scripting)
	if !ok {
		return nil, nil
	}
	ctx, cancel := context.WithTimeout(ctx, checkTime)
	defer cancel()
	// A client may load one meanwhile, so it goes on until a look finds nothing to do.
	for changed := true; changed && err == nil; {
		var want map[string]string
		if want, err = poolLibraries(ctx, scripting, layout); err != nil {
			break
		}
		changed, warnings = false, nil
		for i := 0; err == nil && i < len(layout.Owners()); i++ {
			shard := layout.Owners()[i]
			isBack := slices.ContainsFunc(seen, func(s Sighting) bool { return s.Shard == shard && s.Record.Generation > 0 })
			did, extra, failure := setLibraries(ctx, scripting, shard, want, isBack)
			changed, err = changed || did, shardError(shard, failure)
			for _, name := range extra {
				warnings = append(warnings, fmt.Sprintf("shard %s has the function library %q, which the pool's other shards lack", shard.Name, name))
			}
		}
	}
	return warnings, err
}

func poolLibraries(ctx context.Context, store Scripting, layout *topology.Layout) (map[string]string, error) {
	all := map[string]string{}
	for _, shard := range layout.Sources() {
		libraries, err := store.Libraries(ctx, shard)
		if err != nil {
			return nil, shardError(shard, err)
		}
		for name, code := range libraries {
			if other, ok := all[name]; ok && other != code {
				return nil, fmt.Errorf("the shards have different code for the function library %q; load it again through the proxy", name)
			}
			all[name] = code
		}
	}
	return all, nil
}

func setLibraries(ctx context.Context, store Scripting, shard *topology.Shard, want map[string]string, prune bool) (changed bool, extra []string, err error) {
	has, err := store.Libraries(ctx, shard)
	for _, name := range slices.Sorted(maps.Keys(has)) {
		if want[name] == "" && prune && err == nil {
			changed, err = true, store.SetLibrary(ctx, shard, name, "")
		} else if want[name] == "" {
			extra = append(extra, name)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(want)) {
		if has[name] != want[name] && err == nil {
			changed, err = true, store.SetLibrary(ctx, shard, name, want[name])
		}
	}
	return changed, extra, err
}
