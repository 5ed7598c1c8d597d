package migrate

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/ringproxy/ringproxy/internal/pause"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// batchBytes is the most that one move carries, unless it is of one key.
const batchBytes = 1 << 20

// maxDoublings bounds the time of a key that is far larger than its shard's estimate.
const maxDoublings = 6

var (
	errServerChanged = errors.New("the server has changed")
	errLocked        = errors.New("another proxy's move is holding it")
	errLongMove      = errors.New("a large key is in flight")
)

// A carrier moves batches of keys over one Store's connections. One goroutine uses it.
type carrier struct {
	store  Store
	keeper *Keeper
	layout *topology.Layout
	permit *topology.Permit // nil outside a fleet
	// used is nil in a trial, which is no part of a migration.
	used *usedKeys
	huge *atomic.Pointer[hugeKey] // its source's

	runs     map[*topology.Shard]string // of the servers that it is connected to
	unlocked time.Time
}

// A move is one attempt at some keys that go the same way.
type move struct {
	*carrier
	from, to *topology.Shard
	db       int
	keys     []string
	// timeouts counts the earlier attempts that were too slow, each of which doubles this one's time.
	timeouts int

	lock     Lock // on the target
	bytes    int64
	sized    int64 // the keys that make up those bytes, since some may have moved already
	way      Way
	ready    *hugeKey      // if it goes inPieces
	sent     []string      // the copies that it has staged, if it goes Direct
	carried  int           // the keys that the source had
	busy     time.Duration // what reading and writing took, beyond the round trips
	mayWrite bool          // the target's lock may be held
	underWay bool          // both shards have answered, so a timeout may be the keys' fault
}

// connect notes the run of the server that the Store's next call will reach. The first time,
// it voids any lock of the plan before, under which a move that was given up on could still land.
func (c *carrier) connect(ctx context.Context, shard *topology.Shard) error {
	if _, ok := c.runs[shard]; ok {
		return nil
	}
	if err := shard.Down(); err != nil {
		return err
	}
	server, err := c.keeper.inspect(ctx, c.store, c.layout, shard)
	if err == nil && c.used != nil {
		err = c.store.Unlock(ctx, shard, c.layout.Plan().From+" ", append(targetLocks(c.layout), sourceLock)...)
	}
	if err != nil {
		return err
	}
	if c.runs == nil {
		c.runs = map[*topology.Shard]string{}
	}
	c.runs[shard] = server.Run
	return nil
}

// destination is what the carrier's tokens start with. In a trial it is no layout. A rollback leads where the
// plan before did, so the plan in force would void the locks of its trial.
func (c *carrier) destination() string {
	if c.used == nil {
		return "trial"
	}
	return c.layout.Fingerprint
}

// attempt runs work, and once more if a connection may merely have been closed while idle.
func (c *carrier) attempt(ctx context.Context, work func(context.Context) error) error {
	for {
		wasIdle := len(c.runs) > 0
		err := work(ctx)
		if err == nil || errors.Is(err, errHuge) {
			return err
		}
		clear(c.runs)
		if !wasIdle || timedOut(err) || errors.Is(err, ErrRefused) || errors.Is(err, errNotDirect) {
			return err
		}
	}
}

// carry moves as many of the keys, from the first on, as fit in a batch. The move that it
// returns says which those were, also if it has failed.
func (c *carrier) carry(ctx context.Context, from, to *topology.Shard, db int, keys []string, timeouts int) (m *move, err error) {
	for isNewWay := true; isNewWay; isNewWay = m.fallBack(err) {
		err = c.attempt(ctx, func(ctx context.Context) error {
			m = &move{carrier: c, from: from, to: to, db: db, keys: keys, timeouts: timeouts}
			return m.run(ctx)
		})
	}
	return m, err
}

func (m *move) run(parent context.Context) error {
	if m.permit != nil { // other proxies get their turn at the lock
		pause.For(parent, 2*lockRetry-time.Since(m.unlocked))
		defer func() { m.unlocked = time.Now() }()
	}
	ctx, cancel := context.WithTimeout(parent, max(m.layout.Config.Timeout, lockTime(m.layout)))
	defer cancel()
	if err := m.connect(ctx, m.from); err != nil {
		return shardError(m.from, err)
	}
	if err := m.connect(ctx, m.to); err != nil {
		return shardError(m.to, err)
	}
	m.lock = Lock{Name: targetLock(m.from), Token: newToken(m.destination(), m.keys), TTL: lockTime(m.layout)}
	if err := awaitLock(ctx, m.store, m.from, m.atSource()); err != nil {
		return shardError(m.from, err)
	}
	defer m.unlock(parent)
	if err := m.fit(ctx); err != nil || m.bytes == 0 {
		return shardError(m.from, err)
	}
	m.lock.TTL += timeFor(m.bytes)
	if m.chooseWay(); len(m.keys) == 1 && m.isHuge(m.bytes) {
		if err := m.takeUpHuge(); err != nil {
			return err
		}
	}
	m.lock.TTL <<= min(m.timeouts, maxDoublings)
	ctx, cancel = context.WithTimeout(parent, m.lock.TTL)
	defer cancel()
	return m.transfer(ctx)
}

func (m *move) atSource() Lock { return Lock{sourceLock, m.lock.Token, m.lock.TTL} }

// fit cuts the keys down to a batch.
func (m *move) fit(ctx context.Context) error {
	sizes, err := m.store.Sizes(ctx, m.from, m.db, m.keys)
	for i, size := range sizes {
		if i > 0 && (m.bytes+size > batchBytes || m.isHuge(size) || m.isHuge(sizes[0])) {
			m.keys = m.keys[:i]
			break
		}
		m.sized += min(size, 1)
		m.bytes += size
	}
	return err
}

// transfer deletes at the source only what the target and its replicas have answered for.
func (m *move) transfer(ctx context.Context) error {
	began := time.Now()
	m.mayWrite = true
	if _, err := m.store.Lock(ctx, m.to, m.lock, Always); err != nil {
		return shardError(m.to, err)
	}
	// Whoever takes the source's lock after this will also take the target's after this.
	if held, err := m.store.Lock(ctx, m.from, m.atSource(), IfHeld); err != nil {
		return shardError(m.from, err)
	} else if !held {
		return shardError(m.from, ErrLockLost)
	}
	// And the next plan, which cannot begin while the permit holds, will void both.
	if !m.permit.ValidAt(time.Now()) {
		return topology.ErrUnsure
	}
	roundTrips := time.Since(began)
	m.underWay = true
	copies, err := m.read(ctx)
	if err != nil {
		return shardError(m.from, err)
	}
	writes, names := make([]Write, 0, len(copies)), make([]string, 0, len(copies))
	for i, found := range copies {
		if found != nil {
			writes, names = append(writes, Write{Key: topology.Key{DB: m.db, Name: m.keys[i]}, Copy: found}), append(names, m.keys[i])
		}
	}
	if len(writes) == 0 {
		return nil
	}
	if err := m.deliver(ctx, writes); err != nil {
		return shardError(m.to, err)
	}
	m.busy = time.Since(began) - 2*roundTrips
	if err := m.keeper.replicate(ctx, m.store, m.to, m.runs[m.to], m.lock.TTL/2); err != nil {
		return shardError(m.to, err)
	}
	if err := m.store.Delete(ctx, m.from, m.atSource(), m.db, names); err != nil {
		return shardError(m.from, err)
	}
	m.carried = len(names)
	return nil
}

// unlock leaves the source's lock to expire if the target's may still be held. It then does so
// later than the target's, and its keys count as in flight until nothing can land.
func (m *move) unlock(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, lockTime(m.layout)/4)
	defer cancel()
	if m.mayWrite && m.store.Unlock(ctx, m.to, m.lock.Token, m.lock.Name) != nil || m.store.Unlock(ctx, m.from, m.lock.Token, sourceLock) != nil {
		clear(m.runs)
	}
	m.unstage(ctx, m.to, m.sent)
}
