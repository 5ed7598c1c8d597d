package backend

import (
	"context"
	"fmt"
	"slices"

	"github.com/ringproxy/ringproxy/internal/pause"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A Cleaner removes the values that ejection would otherwise bring back stale.
type Cleaner interface {
	// Flush empties a shard.
	Flush(ctx context.Context, shard *topology.Shard) error
	// Purge deletes from a shard the keys that the layout places elsewhere.
	Purge(ctx context.Context, layout *topology.Layout, shard int) error
}

// NextEjection decides whether shards should be ejected or readmitted now, and if so
// cleans up and returns the layout to change to. It returns nil for no change.
//
// Two kinds of stale value must not return. A shard is flushed before it is
// readmitted, since it missed the writes to its keys. And its successors are purged
// before each ejection, since they missed the writes since the last.
func NextEjection(ctx context.Context, l *topology.Layout, cleaner Cleaner) (*topology.Layout, error) {
	var ejected, due []*topology.Shard
	waiting := false
	for i, shard := range l.Shards {
		switch {
		case l.IsEjected(i) && shard.Up():
			if err := whileUp(ctx, shard, func(ctx context.Context) error { return cleaner.Flush(ctx, shard) }); err != nil {
				return nil, fmt.Errorf("flushing shard %s: %w", shard.Name, err)
			}
			return l.WithEjected(slices.DeleteFunc(l.Ejected(), func(s *topology.Shard) bool { return s == shard })), nil
		case l.IsEjected(i):
			ejected = append(ejected, shard)
		case shard.Up():
		case l.IsEjectable(i) && shard.DownFor() >= l.Config.EjectAfter:
			due = append(due, shard)
		default:
			waiting = true // it may hold an ejected shard's keys, and cannot be purged
		}
	}
	// Losing most shards at once is more likely the proxy's network than the shards.
	if len(due) == 0 || waiting || len(ejected)+len(due) > len(l.Shards)/2 {
		return nil, nil
	}
	next := l.WithEjected(append(ejected, due...))
	if err := PurgeSuccessors(ctx, l, next, cleaner); err != nil {
		return nil, err
	}
	return next, nil
}

// PurgeSuccessors purges, by the placement of one layout, the shards that another
// has not ejected.
func PurgeSuccessors(ctx context.Context, placement, living *topology.Layout, cleaner Cleaner) error {
	for i, shard := range living.Shards {
		if living.IsEjected(i) {
			continue
		}
		if err := whileUp(ctx, shard, func(ctx context.Context) error { return cleaner.Purge(ctx, placement, i) }); err != nil {
			return fmt.Errorf("purging shard %s: %w", shard.Name, err)
		}
	}
	return nil
}

// whileUp runs a cleaning, and gives it up if the probes find its shard down.
func whileUp(ctx context.Context, shard *topology.Shard, clean func(context.Context) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		for ctx.Err() == nil && shard.Down() == nil {
			pause.For(ctx, maxBackoff)
		}
		cancel()
	}()
	return clean(ctx)
}
