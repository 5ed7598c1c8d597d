package migrate

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ringproxy/ringproxy/internal/topology"
)

// conflictPrefix starts the name of a copy that is set aside, which is a stored format:
// the prefix, and then <database>:<id>:<key>.
const conflictPrefix = OwnKeyPrefix + "conflict:"

// A Conflict is a copy of a key that has been set aside, in LastDB of the key's owner.
type Conflict struct {
	topology.Key
	// ID tells it from other copies of the key.
	ID    string
	Shard *topology.Shard
}

// conflictName depends on the content, so that a move that is repeated sets nothing aside twice.
func conflictName(key topology.Key, content []byte) string {
	return Conflict{Key: key, ID: fmt.Sprintf("%.8x", sha256.Sum256(content))}.StoredName()
}

// displacedName is for a copy that is renamed where it is, and must not find its name taken.
func displacedName(key topology.Key, content []byte) string {
	sum := sha256.Sum256(content)
	return conflictName(key, strconv.AppendInt(sum[:], time.Now().UnixNano(), 10))
}

// StoredName is the key that holds the copy.
func (c Conflict) StoredName() string {
	return fmt.Sprintf("%s%d:%s:%s", conflictPrefix, c.DB, c.ID, c.Name)
}

// ParseConflict reverses StoredName.
func ParseConflict(name string) (c Conflict, ok bool) {
	parts := strings.SplitN(strings.TrimPrefix(name, conflictPrefix), ":", 3)
	if len(parts) < 3 {
		return c, false
	}
	c.DB, _ = strconv.Atoi(parts[0])
	c.ID, c.Name = parts[1], parts[2]
	return c, c.DB >= 0 && c.StoredName() == name
}

func scanConflicts(ctx context.Context, store Store, shard *topology.Shard, visit func(names []string) error) error {
	if store.IsCache() {
		return nil
	}
	return store.Scan(ctx, shard, LastDB, conflictPrefix, func(names []string) error {
		return visit(slices.DeleteFunc(names, func(name string) bool { _, ok := ParseConflict(name); return !ok }))
	})
}

// ListConflicts returns what it has found on the shards that answer, sorted, even with an error.
func ListConflicts(ctx context.Context, store Store, shards []*topology.Shard) (conflicts []Conflict, err error) {
	for _, shard := range shards {
		failure := shard.Down()
		if failure == nil {
			failure = scanConflicts(ctx, store, shard, func(names []string) error {
				for _, name := range names {
					c, _ := ParseConflict(name)
					c.Shard = shard
					conflicts = append(conflicts, c)
				}
				return nil
			})
		}
		err = errors.Join(err, shardError(shard, failure))
	}
	slices.SortStableFunc(conflicts, func(a, b Conflict) int { return cmp.Or(compareKeys(a.Key, b.Key), strings.Compare(a.ID, b.ID)) })
	return slices.Compact(conflicts), err
}

// Drop deletes a conflict.
func Drop(ctx context.Context, store Store, layout *topology.Layout, c Conflict) error {
	return locked(ctx, store, layout, c, func(lock Lock) error {
		return store.Delete(ctx, c.Shard, lock, LastDB, []string{c.StoredName()})
	})
}

// Restore makes a conflict the copy that is served. The one that it replaces, if there is one,
// becomes a conflict, and Restore then reports true.
func (k *Keeper) Restore(ctx context.Context, store Store, layout *topology.Layout, c Conflict) (displaced bool, err error) {
	if owner := layout.Owner(c.DB, []byte(c.Name)); owner != c.Shard {
		return false, fmt.Errorf("it is on shard %s and this file places its key on %s; wait until every key has moved", c.Shard.Name, owner.Name)
	}
	err = locked(ctx, store, layout, c, func(lock Lock) error {
		server, err := store.Inspect(ctx, c.Shard)
		if err != nil {
			return err
		}
		write := Write{Key: c.Key, Copy: &Copy{Staged: c.StoredName(), TTL: KeepTTL}, KeepAs: displacedName(c.Key, []byte(c.ID))}
		if _, err := store.Write(ctx, c.Shard, lock, []Write{write}); errors.Is(err, ErrUnstaged) {
			return errors.New("it has gone")
		} else if err != nil {
			return err
		}
		sizes, err := store.Sizes(ctx, c.Shard, LastDB, []string{write.KeepAs})
		if err != nil {
			return err
		}
		displaced = sizes[0] > 0
		return k.replicate(ctx, store, c.Shard, server.Run, lock.TTL/2)
	})
	return displaced, err
}

// locked keeps moves away from a conflict's shard.
func locked(ctx context.Context, store Store, layout *topology.Layout, c Conflict, work func(Lock) error) error {
	lock := Lock{sourceLock, newToken("conflict", nil), 2 * lockTime(layout)}
	ctx, cancel := context.WithTimeout(ctx, lock.TTL)
	defer cancel()
	if err := awaitLock(ctx, store, c.Shard, lock); err != nil {
		return shardError(c.Shard, err)
	}
	defer func() { _ = store.Unlock(context.WithoutCancel(ctx), c.Shard, lock.Token, lock.Name) }() // it expires anyway
	return shardError(c.Shard, work(lock))
}
