package proxy

import (
	"context"
	"time"

	"github.com/ringproxy/ringproxy/internal/backend"
	"github.com/ringproxy/ringproxy/internal/pause"
)

const (
	// ejectionPoll is how often a pool with eject_after looks at its shards' health.
	ejectionPoll = 100 * time.Millisecond
	// cleaningTime bounds the flush or the purge that goes with an ejection.
	cleaningTime = 10 * time.Minute
)

// eject ejects and readmits shards until ctx ends.
func (p *pool) eject(ctx context.Context) {
	for pause.For(ctx, ejectionPoll) {
		cleaning, cancel := context.WithTimeout(ctx, cleaningTime)
		err := p.ejectOnce(cleaning)
		cancel()
		if err != nil && ctx.Err() == nil {
			p.log.Warn("cannot clean up round an ejection", "error", err)
			pause.For(ctx, time.Second)
		}
	}
}

func (p *pool) ejectOnce(ctx context.Context) error {
	if !p.plan.Permit().ValidAt(time.Now()) {
		return nil // a purge by the wrong layout would delete keys that are in their place
	}
	old := p.layout.Load()
	next, err := backend.NextEjection(ctx, old, p.backend)
	if next == nil || !p.proxy.changing.LockUnless(ctx.Done()) {
		return err
	}
	current := p.layout.Load() == old && p.proxy.running.Err() == nil
	if current {
		p.swap(old) // which has subscribers rejoin a shard before anything is published there
		p.swap(next)
		p.plan.Eject(next.Ejected())
	}
	p.proxy.changing.Unlock()
	if !current {
		return nil
	}
	readmitted := false
	for i, shard := range next.Shards {
		if next.IsEjected(i) && !old.IsEjected(i) {
			p.log.Warn("shard is ejected; its keys go to their successors", "shard", shard.Name)
		} else if old.IsEjected(i) && !next.IsEjected(i) {
			p.log.Info("shard is flushed and readmitted", "shard", shard.Name)
			readmitted = true
		}
	}
	if !readmitted {
		return nil
	}
	return backend.PurgeSuccessors(ctx, next, next, p.backend)
}
