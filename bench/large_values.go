package main

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ringproxy/ringproxy/internal/resp"
)

// bulk is the reply for a value of the rig's.
func bulk(size int) []byte { return resp.AppendBulk(nil, strings.Repeat("v", size)) }

// besideLargeValues has one client read a large value over and over, and times the others.
func besideLargeValues(s settings) ([]figure, error) {
	const size = 32 << 20
	f := figure{load: "Small GETs by 10 clients, while another reads 32 MiB values", measure: "p99.9 over that on one Redis, directly", most: 1.5}
	err := withRig(s, base, func(r *rig) error {
		for _, shard := range r.shards {
			if err := shard.Set(context.Background(), "large", strings.Repeat("v", size), 0).Err(); err != nil {
				return err
			}
		}
		reply := bulk(size)
		tails, err := r.medians(s.rounds, func(t *target) (float64, error) { return tailBeside(t, reply, 2*s.duration) }, subject, direct)
		f.value = tails[subject] / tails[direct]
		return err
	})
	return []figure{f}, err
}

func tailBeside(t *target, largeReply []byte, d time.Duration) (float64, error) {
	const clients = 10
	var conns connections
	defer conns.close()
	if err := conns.open(t, 1+clients, nil, nil); err != nil {
		return 0, err
	}
	end, smallReply := time.Now().Add(d), bulk(base.size)
	took, errs := make([][]time.Duration, len(conns)), make([]error, len(conns))
	var running sync.WaitGroup
	for i, conn := range conns {
		key, reply := func() string { return keyName(rand.N(base.keys)) }, smallReply
		if i == 0 {
			key, reply = func() string { return "large" }, largeReply
		}
		running.Go(func() { took[i], errs[i] = getUntil(conn, end, key, reply) })
	}
	running.Wait()
	if err := errors.Join(errs...); err != nil {
		return 0, err
	}
	small := slices.Concat(took[1:]...)
	slices.Sort(small)
	return small[len(small)*999/1000].Seconds(), nil
}

func getUntil(conn net.Conn, end time.Time, key func() string, reply []byte) (took []time.Duration, err error) {
	for sent := time.Now(); err == nil && sent.Before(end); sent = time.Now() {
		err = ask(conn, resp.Command("GET", key()), reply)
		took = append(took, time.Since(sent))
	}
	return took, err
}

// memoryForALargeValue takes a fresh proxy each time, since a peak cannot be undone.
func memoryForALargeValue(s settings) ([]figure, error) {
	const mib, rounds = 100, 3
	set, reply := resp.Command("SET", "large", strings.Repeat("v", mib<<20)), bulk(mib<<20)
	var growths []float64
	for range rounds {
		err := withRig(s, base, func(r *rig) error {
			t := r.target(subject)
			before, err := t.memoryMiB(resident)
			if err != nil {
				return err
			}
			var conns connections
			defer conns.close()
			if err := errors.Join(conns.open(t, 1, set, []byte("+OK\r\n")), conns.open(t, 1, resp.Command("GET", "large"), reply)); err != nil {
				return err
			}
			after, err := t.memoryMiB(peak)
			growths = append(growths, (after-before)/mib)
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	return []figure{{load: "SET and GET of a 100 MiB value", measure: "Peak growth of memory over the value's size", value: median(growths), most: 1.3}}, nil
}
