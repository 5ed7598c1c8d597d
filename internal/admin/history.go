package admin

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/pause"
)

const (
	historyStep   = 2 * time.Second
	historyPoints = int(5 * time.Minute / historyStep)
)

// Load is what happened over one step of the history. The latencies are the shards'.
type Load struct {
	RequestRate float64 `json:"requests_per_second"`
	ErrorRate   float64 `json:"errors_per_second"`
	P50         float64 `json:"p50_seconds"`
	P99         float64 `json:"p99_seconds"`
}

// A Point is a pool's load in the step that ended at Time.
type Point struct {
	Time int64 `json:"time"` // Unix milliseconds
	Load
	HitRate  float64 `json:"hits_per_second"`
	MissRate float64 `json:"misses_per_second"`
}

// A trail is one pool's history. It is replaced and never changed.
type trail struct {
	at       time.Time
	counters *metrics.Pool
	points   []Point
	shards   map[string]Load // in the last step
}

type history struct {
	mu     sync.Mutex
	trails map[string]trail
}

func (h *history) of(pool string) trail {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.trails[pool]
}

func (h *history) record(ctx context.Context, source Source) {
	for ok := true; ok; ok = pause.For(ctx, pause.Beat(historyStep)) {
		trails := map[string]trail{}
		for _, r := range source.Snapshot().Pools {
			trails[r.Name] = h.of(r.Name).extend(time.Now(), r.Counters)
		}
		h.mu.Lock()
		h.trails = trails
		h.mu.Unlock()
	}
}

func (t trail) extend(now time.Time, counters *metrics.Pool) trail {
	next := trail{at: now, counters: counters, shards: map[string]Load{}}
	// A reload may have put another pool under the name.
	if t.counters == nil || now.Sub(t.at) < historyStep/4 || counters.Total().Requests < t.counters.Total().Requests {
		return next
	}
	seconds := now.Sub(t.at).Seconds()
	load := func(answered, timed *metrics.Series) Load {
		return Load{float64(answered.Requests) / seconds, float64(answered.Failed()) / seconds, timed.Quantile(0.5), timed.Quantile(0.99)}
	}
	var atShards metrics.Series
	for name, shard := range counters.Shards {
		step := &shard.Series
		if before := t.counters.Shards[name]; before != nil {
			step = step.Since(&before.Series)
		}
		atShards.Add(step)
		next.shards[name] = load(step, step)
	}
	next.points = append(slices.Clone(t.points[max(0, len(t.points)+1-historyPoints):]), Point{
		Time: now.UnixMilli(), Load: load(counters.Total().Since(t.counters.Total()), &atShards),
		HitRate: float64(counters.Hits-t.counters.Hits) / seconds, MissRate: float64(counters.Misses-t.counters.Misses) / seconds,
	})
	return next
}
