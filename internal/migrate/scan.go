package migrate

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/ringproxy/ringproxy/internal/topology"
)

// errEnough ends a scan early.
var errEnough = errors.New("enough keys")

// scan visits every key that a shard has throughout, in every database, and its conflicts in
// LastDB. It returns the run that it has seen the whole of: one process, which was a master
// with all its data loaded from before the databases were counted until the end.
func (k *Keeper) scan(ctx context.Context, store Store, layout *topology.Layout, shard *topology.Shard, visit func(db int, keys []string) error) (string, error) {
	inspect := func() (Server, error) {
		ctx, cancel := context.WithTimeout(ctx, layout.Config.Timeout)
		defer cancel()
		return k.inspect(ctx, store, layout, shard)
	}
	before, err := inspect()
	if err != nil {
		return "", err
	}
	if err := ScanUsersKeys(ctx, store, shard, visit); err != nil {
		return "", err
	}
	if err := scanConflicts(ctx, store, shard, func(names []string) error { return visit(LastDB, names) }); err != nil {
		return "", err
	}
	if after, err := inspect(); err != nil {
		return "", err
	} else if after.Run != before.Run {
		return "", errServerChanged
	}
	return before.Run, nil
}

// ScanUsersKeys visits the keys in every database, but not the proxy's own.
func ScanUsersKeys(ctx context.Context, store Keys, shard *topology.Shard, visit func(db int, keys []string) error) error {
	databases, err := store.Databases(ctx, shard)
	for _, db := range slices.Sorted(maps.Keys(databases)) {
		if err == nil {
			err = store.Scan(ctx, shard, db, "", func(names []string) error {
				return visit(db, slices.DeleteFunc(names, func(name string) bool { return strings.HasPrefix(name, OwnKeyPrefix) }))
			})
		}
	}
	return err
}

// Sample returns about as many of a database's keys as are wanted, if it has so many. None is the proxy's own.
func Sample(ctx context.Context, store Keys, shard *topology.Shard, db, want int) (keys []topology.Key, err error) {
	err = store.Scan(ctx, shard, db, "", func(names []string) error {
		for _, name := range names {
			if !topology.IsOwnKey([]byte(name)) {
				keys = append(keys, topology.Key{DB: db, Name: name})
			}
		}
		if len(keys) >= want {
			return errEnough
		}
		return nil
	})
	if errors.Is(err, errEnough) {
		err = nil
	}
	return keys, err
}

// SampleAll is Sample of each database that has keys. From a shard that will not say which those are,
// it returns the keys of the usual one, with the error.
func SampleAll(ctx context.Context, store Keys, shard *topology.Shard, usual, want int) (keys []topology.Key, err error) {
	databases, err := store.Databases(ctx, shard)
	if err != nil && !IsSilence(err) {
		databases = map[int]int64{usual: 1}
	}
	maps.DeleteFunc(databases, func(_ int, keys int64) bool { return keys == 0 && shard.Cluster == nil })
	for _, db := range slices.Sorted(maps.Keys(databases)) {
		some, failure := Sample(ctx, store, shard, db, want)
		keys, err = append(keys, some...), errors.Join(err, failure)
	}
	return keys, err
}

// destination returns a key's new owner. A conflict goes with the key that it is a copy of.
func destination(layout *topology.Layout, key topology.Key) *topology.Shard {
	if key.DB == LastDB {
		conflict, _ := ParseConflict(key.Name)
		key = conflict.Key
	}
	return layout.Owner(key.DB, key.Bytes())
}

// leaves reports whether a key that is on a shard is to move away from it.
func leaves(layout *topology.Layout, shard *topology.Shard, key topology.Key) bool {
	if destination(layout, key) == shard {
		return false
	}
	from, _ := layout.Route(key.DB, key.Bytes())
	return from == shard || key.DB == LastDB
}
