package migrate

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/ringproxy/ringproxy/internal/topology"
)

// A key that is larger than this moves in pieces. Copying by type takes longer for each byte.
const hugeBytes, hugeBytesByType = 4 << 20, 256 << 10

// inPieces is the way of such a key, between any two shards.
const inPieces Way = "pieces"

var errHuge = errors.New("it must move in pieces")

// A hugeKey is one that is ready for its move. Its pieces have been copied with neither of a move's
// locks, so other keys have not waited for them. The copy is still true if the key is still on the
// source and both servers are the same, since no client writes there.
type hugeKey struct {
	topology.Key
	staged   string // empty if it must go whole
	from, to string // the runs
	// digests are made ahead too, if the key may have another copy. One that was once true of the target's
	// will do, since whatever has been written there since is newer.
	digests   map[*topology.Shard][]byte
	isStarted bool // both shards have answered, so a failure may be the key's fault
}

func (m *move) isHuge(size int64) bool {
	_, canStage := m.store.(Staging)
	return canStage && m.huge != nil && size > hugeBytesByType && (size > hugeBytes || m.keeper.ways.between(m.from, m.to) == ByType)
}

// takeUpHuge is for a move of one such key.
func (m *move) takeUpHuge() error {
	h := m.huge.Load()
	switch {
	case h == nil || h.Key != topology.Key{DB: m.db, Name: m.keys[0]}:
		return errHuge
	case h.staged == "":
		return nil
	case h.from != m.runs[m.from]:
		return shardError(m.from, errServerChanged)
	case h.to != m.runs[m.to]:
		return shardError(m.to, errServerChanged)
	}
	m.way, m.ready, m.lock.TTL = inPieces, h, lockTime(m.layout)
	return nil
}

// handOver takes a huge key out of a job, which then ends once that has moved too.
func (s *source) handOver(j *job, key topology.Key) {
	j.done = afterAll(2, j.done)
	s.toStage.add(&job{keys: []topology.Key{key}, goesOn: j.goesOn, done: j.done})
}

func (s *source) stage(ctx context.Context) {
	c := s.newCarrier()
	defer c.store.Close()
	defer s.toStage.close()
	for s.toStage.wake.Wait(ctx, idle) {
		jobs := s.toStage.takeWhere(1, func(j *job) bool { return !j.goesOn }) // for which a client waits
		if jobs == nil {
			jobs = s.toStage.takeWhere(1, func(*job) bool { return true })
		}
		if jobs == nil {
			continue
		}
		key := jobs[0].keys[0]
		at, err := s.stuck.firstResting(key.DB, []string{key.Name})
		if at < 0 {
			err = s.moveHuge(ctx, c, key)
			at, _ = s.stuck.firstResting(key.DB, []string{key.Name})
		}
		for _, j := range append(jobs, s.toStage.takeWhere(math.MaxInt, func(j *job) bool { return j.keys[0] == key })...) {
			if at == 0 && j.goesOn {
				j.done(nil)
			} else {
				j.done(err)
			}
		}
	}
}

// moveHuge stages a key, and then has it moved like any other.
func (s *source) moveHuge(ctx context.Context, c *carrier, key topology.Key) error {
	began, to, h := time.Now(), destination(s.layout, key), &hugeKey{Key: key}
	// This lock proves nothing. It keeps a fleet from filling the target with copies of one key.
	lock := Lock{fmt.Sprintf("%sstaging:%d:%x", OwnKeyPrefix, key.DB, xxhash.Sum64String(key.Name)), rand.Text(), lockTime(s.layout)}
	var made []string
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), lock.TTL/4)
		defer cancel()
		if c.unstage(ctx, to, made); c.store.Unlock(ctx, s.shard, lock.Token, lock.Name) != nil {
			clear(c.runs)
		}
	}()
	err := c.attempt(ctx, func(ctx context.Context) error {
		c.unstage(ctx, to, made)
		h.staged = StagedName(key.Name)
		made = append(made, h.staged)
		return s.copyPieces(ctx, c, to, h, lock)
	})
	switch {
	case ctx.Err() != nil:
		return topology.ErrRetired
	case errors.Is(err, ErrRefused) && s.keeper.ways.between(s.shard, to) != ByType: // such as a module's type
		h.staged = ""
	case err != nil && h.isStarted:
		return s.noteStuck(key, err, time.Since(began))
	case err != nil:
		return err
	}
	s.huge.Store(h)
	defer s.huge.Store(nil)
	done := make(chan error, 1)
	s.urgent.add(&job{keys: []topology.Key{key}, done: func(err error) { done <- err }})
	return <-done
}

// copyPieces goes no faster than the target's replicas, so that the move need not wait for them.
func (s *source) copyPieces(ctx context.Context, c *carrier, to *topology.Shard, h *hugeKey, lock Lock) error {
	staging, _ := c.store.(Staging)
	if err := cmp.Or(shardError(s.shard, c.connect(ctx, s.shard)), shardError(to, c.connect(ctx, to))); err != nil {
		return err
	}
	h.from, h.to = c.runs[s.shard], c.runs[to]
	if err := awaitLock(ctx, c.store, s.shard, lock); err != nil {
		return shardError(s.shard, err)
	}
	h.isStarted = true
	if err := s.digestAhead(ctx, c.store, to, h); err != nil {
		return err
	}
	for cursor, renewed := "", time.Now(); ; {
		piece, next, err := staging.ReadPiece(ctx, s.shard, h.Key, cursor)
		if err != nil || piece == nil {
			h.staged = ""
			return shardError(s.shard, err)
		}
		if err := staging.WritePiece(ctx, to, h.staged, piece, cursor == ""); err != nil {
			return shardError(to, err)
		}
		if cursor = next; next != "" && time.Since(renewed) < lock.TTL/4 {
			continue
		}
		renewed = time.Now()
		if _, err := c.store.Lock(ctx, s.shard, lock, IfHeld); err != nil {
			return shardError(s.shard, err)
		}
		if err := s.keeper.replicate(ctx, c.store, to, h.to, lock.TTL/2); err != nil || next == "" {
			return shardError(to, err)
		}
	}
}

func (s *source) digestAhead(ctx context.Context, store Store, to *topology.Shard, h *hugeKey) error {
	sizes, err := store.Sizes(ctx, to, h.DB, []string{h.Name})
	if h.digests = map[*topology.Shard][]byte{}; err != nil || sizes[0] == 0 && len(s.keeper.Record().Restarted()) == 0 {
		return shardError(to, err)
	}
	for _, shard := range []*topology.Shard{s.shard, to} {
		found, err := store.Digest(ctx, shard, h.Key)
		if err != nil {
			return shardError(shard, err)
		} else if found != nil {
			h.digests[shard] = found.Data
		}
	}
	return nil
}

// digest is Store.Digest for the key's move, which has no time to read it.
func (h *hugeKey) digest(ctx context.Context, store Store, shard *topology.Shard) (*Copy, error) {
	staging, _ := store.(Staging)
	copies, err := staging.Lifetimes(ctx, shard, h.DB, []string{h.Name})
	if err != nil || copies[0] == nil || h.digests[shard] == nil {
		return nil, err
	}
	return &Copy{Data: h.digests[shard], TTL: copies[0].TTL}, nil
}
