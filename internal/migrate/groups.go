package migrate

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/ringproxy/ringproxy/internal/topology"
)

const (
	// maxIndexBytes bounds the names of one source's groups, and maxListedBytes its list for the sweep.
	maxIndexBytes  = 256 << 20
	maxListedBytes = 64 << 20
	// maxChanged is how many written names are noted for that list.
	maxChanged = 100_000
)

// An index lists the keys of each group that is leaving one source. No client makes such a key
// there once the mover is open, so one scan is good for as long as the server runs. A survey
// makes that scan ahead, and follows the writes until then, so that no script waits for it.
type index struct {
	mu      sync.Mutex
	run     string // the Server.Run that it is good for, if any
	members map[topology.Group][]topology.Key
	bytes   int
	// wanted is not nil if the source has too many names, and then has the only groups listed.
	wanted map[topology.Group]bool

	// listed has the keys that the survey has seen to be leaving, unless it is nil. It saves the
	// sweep a scan, and proves nothing.
	listed *keyList

	changed map[string]struct{}
	end     func(context.Context) error // of Track, while it follows writes
	moving  map[topology.Group][]*job
}

func (ix *index) reset(wanted map[topology.Group]bool) {
	ix.run, ix.members, ix.bytes, ix.wanted = "", map[topology.Group][]topology.Key{}, 0, wanted
	ix.listed = nil
}

// add lists a key that is leaving, and reports false if there is no room.
func (ix *index) add(layout *topology.Layout, key topology.Key) bool {
	groups := layout.GroupsOf(key.DB, key.Bytes())
	ix.mu.Lock()
	defer ix.mu.Unlock()
	if ix.listed != nil && ix.listed.add(key) > maxListedBytes {
		ix.listed = nil
	}
	if groups != nil {
		key.Name = strings.Clone(key.Name) // apart from its page of the scan
	}
	for _, group := range groups {
		if ix.wanted == nil || ix.wanted[group] {
			ix.members[group], ix.bytes = append(ix.members[group], key), ix.bytes+len(key.Name)+keyOverhead
		}
	}
	return ix.bytes < maxIndexBytes || ix.wanted != nil
}

// follow starts to note the names that are written on a source, if the server can tell.
func (ix *index) follow(ctx context.Context, store Scripting, layout *topology.Layout, source *topology.Shard) {
	ix.changed = map[string]struct{}{}
	byDatabase := layout.HasDatabasePins()
	end, err := store.Track(ctx, source, func(name string) {
		if strings.HasPrefix(name, OwnKeyPrefix) || !byDatabase && !leaves(layout, source, topology.Key{Name: name}) {
			return
		}
		ix.mu.Lock()
		defer ix.mu.Unlock()
		// A fleet can wait for long, and most names are then of use only to the sweep.
		if len(ix.changed) >= maxChanged && !layout.MayBeGrouped([]byte(name)) {
			return
		}
		if _, known := ix.changed[name]; !known && ix.changed != nil {
			if ix.changed[name], ix.bytes = (struct{}{}), ix.bytes+len(name)+keyOverhead; ix.bytes > maxIndexBytes {
				ix.changed = nil
			}
		}
	})
	if err == nil {
		ix.mu.Lock()
		defer ix.mu.Unlock()
		ix.end = end
	}
}

func (ix *index) stopFollowing() (end func(context.Context) error) {
	ix.mu.Lock()
	defer ix.mu.Unlock()
	end, ix.end = ix.end, nil
	return end
}

// takeListed waits until the index has caught up.
func (s *source) takeListed(ctx context.Context) (keys *keyList) {
	select {
	case <-s.hasCaughtUp:
	case <-ctx.Done():
	}
	s.index.mu.Lock()
	defer s.index.mu.Unlock()
	keys, s.index.listed = s.index.listed, nil
	return keys
}

// catchUp adds the keys that were written after the survey, or else empties the index.
func (s *source) catchUp(ctx context.Context, store Store) {
	ix := s.index
	end := ix.stopFollowing()
	if end == nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, s.layout.Config.Timeout)
	defer cancel()
	err := end(ctx)
	ix.mu.Lock()
	changed := ix.changed
	ix.changed = nil
	ix.mu.Unlock()
	var databases map[int]int64 // a write does not say which it was in
	if err == nil {
		databases, err = store.Databases(ctx, s.shard)
	}
	fits := err == nil && changed != nil
	for _, name := range slices.Sorted(maps.Keys(changed)) {
		for _, db := range slices.Sorted(maps.Keys(databases)) {
			if key := (topology.Key{DB: db, Name: name}); fits && leaves(s.layout, s.shard, key) {
				fits = ix.add(s.layout, key)
			}
		}
	}
	if !fits {
		ix.mu.Lock()
		defer ix.mu.Unlock()
		ix.reset(nil)
	}
}

func (s *source) list(ctx context.Context) {
	c := s.newCarrier()
	defer c.store.Close()
	defer s.toList.close()
	defer s.caughtUp()
	for s.toList.wake.Wait(ctx, idle) {
		s.catchUp(ctx, c.store)
		s.caughtUp()
		jobs := s.toList.takeAll()
		if jobs == nil {
			continue
		}
		err := s.ensureListed(ctx, c, jobs)
		for _, j := range jobs {
			if err != nil {
				j.done(retiredOr(ctx, shardError(s.shard, err)))
			} else {
				s.moveGroup(j)
			}
		}
	}
}

// ensureListed makes the index good for the jobs' groups, on the server as it is now.
func (s *source) ensureListed(ctx context.Context, c *carrier, jobs []*job) error {
	asking, cancel := context.WithTimeout(ctx, s.layout.Config.Timeout)
	defer cancel()
	if err := s.shard.Down(); err != nil {
		return err
	}
	server, err := s.keeper.inspect(asking, c.store, s.layout, s.shard)
	if err == nil && c.runs[s.shard] != server.Run {
		clear(c.runs)
		err = c.connect(asking, s.shard)
	}
	if err != nil {
		return err
	}
	ix := s.index
	ix.mu.Lock()
	isGood := ix.run == server.Run && (ix.wanted == nil || !slices.ContainsFunc(jobs, func(j *job) bool { return !ix.wanted[j.group] }))
	wanted := maps.Clone(ix.wanted)
	ix.mu.Unlock()
	for !isGood {
		for i := 0; wanted != nil && i < len(jobs); i++ {
			wanted[jobs[i].group] = true
		}
		if isGood, err = s.relist(ctx, c.store, wanted); err != nil {
			return err
		}
		wanted = map[topology.Group]bool{}
	}
	return nil
}

// relist scans the source, and reports false if the index has no room for it.
func (s *source) relist(ctx context.Context, store Store, wanted map[topology.Group]bool) (fits bool, err error) {
	ix := s.index
	ix.mu.Lock()
	ix.reset(wanted)
	ix.mu.Unlock()
	fits = true
	run, err := s.keeper.scan(ctx, store, s.layout, s.shard, func(db int, names []string) error {
		for _, name := range names {
			if key := (topology.Key{DB: db, Name: name}); db != LastDB && leaves(s.layout, s.shard, key) && !ix.add(s.layout, key) {
				fits = false
				return errEnough
			}
		}
		return nil
	})
	if !fits {
		return false, nil
	}
	ix.mu.Lock()
	defer ix.mu.Unlock()
	ix.run = run
	return true, err
}

// moveGroup moves what the index has of a job's group. Jobs for one group share the work.
func (s *source) moveGroup(j *job) {
	ix := s.index
	ix.mu.Lock()
	keys, run, isMoving := ix.members[j.group], ix.run, ix.moving[j.group] != nil
	if ix.moving == nil {
		ix.moving = map[topology.Group][]*job{}
	}
	if len(keys) > 0 {
		ix.moving[j.group] = append(ix.moving[j.group], j)
	}
	ix.mu.Unlock()
	if len(keys) == 0 {
		j.done(nil)
	}
	if len(keys) == 0 || isMoving {
		return
	}
	whole := &job{keys: slices.Compact(slices.SortedFunc(slices.Values(keys), compareKeys)), done: func(err error) {
		ix.mu.Lock()
		jobs := ix.moving[j.group]
		if delete(ix.moving, j.group); err == nil && ix.run == run {
			delete(ix.members, j.group)
		}
		ix.mu.Unlock()
		if err == nil {
			s.history.used.add(keys)
		}
		for _, j := range jobs {
			j.done(err)
		}
	}}
	if len(keys) <= maxBatchKeys {
		s.urgent.add(whole)
	} else {
		s.large.add(whole)
	}
}
