package main

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/ringproxy/ringproxy/internal/resp"
)

func subscribers(s settings) (figures []figure, err error) {
	const shared = "shared-subscriptions"
	err = withRig(s, base, func(r *rig) error {
		costs, err := r.medians(s.rounds, func(t *target) (float64, error) {
			if t.name == direct {
				return costOfAMessage(t, r.servers[:1], s.duration)
			}
			return costOfAMessage(t, append([]*target{t}, r.servers...), s.duration)
		}, shared, subject, direct)
		const load, measure = "500 subscribers of one channel", "CPU of proxy and shards over one Redis's"
		figures = []figure{
			{load: load + ", with `subscriptions: shared`", measure: measure, value: costs[shared] / costs[direct], most: 1},
			{load: load + ", by default", measure: measure, value: costs[subject] / costs[direct]},
		}
		return err
	}, shared)
	return figures, err
}

// costOfAMessage publishes each only when every subscriber has the last, so that no two share a write.
func costOfAMessage(t *target, processes []*target, d time.Duration) (seconds float64, err error) {
	var conns connections
	defer conns.close()
	if err := conns.open(t, 500, resp.Command("SUBSCRIBE", "news"), []byte("*3\r\n$9\r\nsubscribe\r\n$4\r\nnews\r\n:1\r\n")); err != nil {
		return 0, err
	}
	publisher := redis.NewClient(&redis.Options{Addr: t.addr})
	defer publisher.Close()
	text := strings.Repeat("v", base.size)
	message, messages := resp.Command("message", "news", text), 0
	before, err := totalCPUTime(processes)
	for end := time.Now().Add(d); err == nil && time.Now().Before(end); messages++ {
		err = publisher.Publish(context.Background(), "news", text).Err()
		for i := 0; err == nil && i < len(conns); i++ {
			err = ask(conns[i], nil, message)
		}
	}
	after, afterErr := totalCPUTime(processes)
	return (after - before).Seconds() / float64(messages), errors.Join(err, afterErr)
}

func totalCPUTime(processes []*target) (total time.Duration, err error) {
	for _, p := range processes {
		used, err := p.cpuTime()
		if total += used; err != nil {
			return 0, err
		}
	}
	return total, nil
}
