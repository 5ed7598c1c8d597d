package migrate

import (
	"cmp"
	"context"
	"time"

	"github.com/ringproxy/ringproxy/internal/pause"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A pass is one scan of a source that moves what it finds. It lists the next batch while the
// last is moving.
type pass struct {
	*sweep
	source *source

	next          batch
	sent          []batch
	found, stayed int64
	err           error // of a move
}

// A batch is keys to move, out of so many scanned.
type batch struct {
	keys           []topology.Key
	moving, looked int64
	done           chan error
}

// pass returns the run of the source that it has scanned, and how many keys were to move.
func (s *sweep) pass(ctx context.Context, store Store, src *source) (run string, found int64, err error) {
	if err := src.shard.Down(); err != nil {
		return "", 0, shardError(src.shard, err)
	}
	if err := s.scanning.Acquire(ctx, 1); err != nil {
		return "", 0, err
	}
	defer s.scanning.Release(1)
	p := &pass{sweep: s, source: src}
	run, err = s.keeper.scan(ctx, store, s.layout, src.shard, func(db int, names []string) error {
		for i := 0; i < len(names) && p.err == nil; i++ {
			key := topology.Key{DB: db, Name: names[i]}
			p.add(ctx, key, leaves(s.layout, src.shard, key))
		}
		return cmp.Or(p.err, ctx.Err())
	})
	if err == nil {
		p.send(ctx)
	}
	p.await(0)
	return run, p.found, cmp.Or(p.err, shardError(src.shard, err))
}

// moveListed moves the keys that the survey has found, until anything goes wrong.
func (s *sweep) moveListed(ctx context.Context, src *source) {
	keys := src.takeListed(ctx)
	if keys == nil || s.scanning.Acquire(ctx, 1) != nil {
		return
	}
	defer s.scanning.Release(1)
	s.update(func(*Progress) { s.tallies[src].listed = keys.count })
	p := &pass{sweep: s, source: src}
	for key := range keys.all {
		if p.add(ctx, key, true); p.err != nil {
			break
		}
	}
	p.send(ctx)
	p.await(0)
}

func (p *pass) add(ctx context.Context, key topology.Key, moves bool) {
	if moves {
		p.next.keys = append(p.next.keys, key)
	}
	if p.next.looked++; len(p.next.keys) == min(maxBatchKeys, max(1, p.rate/100)) || p.next.looked == maxScanned {
		p.send(ctx)
	}
}

func (p *pass) send(ctx context.Context) {
	b := p.next
	p.next, b.moving, b.done = batch{}, int64(len(b.keys)), make(chan error, 1)
	p.found += b.moving
	if p.await(batchesAtOnce - 1); b.moving == 0 {
		b.done <- nil
	} else if !p.rest(ctx, p.reserve(len(b.keys))) {
		b.done <- ctx.Err()
	} else {
		p.source.swept.add(&job{keys: b.keys, goesOn: true, done: func(err error) { b.done <- err }})
	}
	p.sent = append(p.sent, b)
}

// rest counts what has been sent before it waits, so that a slow sweep shows its progress.
func (p *pass) rest(ctx context.Context, wait time.Duration) bool {
	until := time.Now().Add(wait)
	if wait > 0 {
		p.await(0)
	}
	return pause.For(ctx, time.Until(until))
}

// await counts the batches that have been sent, all but the last few.
func (p *pass) await(few int) {
	for ; len(p.sent) > few; p.sent = p.sent[1:] {
		b := p.sent[0]
		if err := <-b.done; err != nil {
			p.err = cmp.Or(p.err, err)
			continue
		}
		if b.moving > 0 {
			p.note(p.source, nil)
		}
		p.stayed += b.looked - b.moving
		p.update(func(progress *Progress) {
			t := p.tallies[p.source]
			progress.Moved, t.moved = progress.Moved+b.moving, t.moved+b.moving
			t.scanned = max(t.scanned, t.moved+p.stayed) // a later pass meets again the keys that stay
			if t.listed > 0 {                            // which a list leaves out
				t.scanned = max(t.scanned, t.total*min(t.moved, t.listed)/t.listed)
			}
		})
	}
}
