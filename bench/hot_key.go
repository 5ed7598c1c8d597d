package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"strconv"
)

// hotKey goes by the shards' own counts.
func hotKey(s settings, memcached bool) ([]figure, error) {
	sc := base
	sc.clients, sc.keys, sc.memcached = 100, 1, memcached
	f := figure{load: "100 clients read one key, unpipelined", measure: "Share of reads that reach the shard", most: 0.3}
	if memcached {
		f.load += ", from memcached"
	}
	err := withRig(s, sc, func(r *rig) error {
		requests, err := sc.calibrate(r.target(subject), s.duration)
		if err != nil {
			return err
		}
		shares, err := r.medians(s.rounds, func(t *target) (float64, error) {
			before, beforeErr := r.hits()
			_, err := sc.measure(t, requests)
			after, afterErr := r.hits()
			return float64(after-before) / float64(requests), errors.Join(beforeErr, err, afterErr)
		}, subject)
		f.value = shares[subject]
		return err
	})
	return []figure{f}, err
}

// hits is how many reads the shards have answered.
func (r *rig) hits() (sum int, err error) {
	for i, server := range r.servers {
		var n int
		if r.protocol == "memcached" {
			n, err = memcachedHits(server)
		} else {
			n, err = strconv.Atoi(r.shards[i].InfoMap(context.Background(), "stats").Item("Stats", "keyspace_hits"))
		}
		if sum += n; err != nil {
			return 0, err
		}
	}
	return sum, nil
}

func memcachedHits(server *target) (hits int, err error) {
	var conns connections
	defer conns.close()
	if err := conns.open(server, 1, []byte("stats\r\n"), nil); err != nil {
		return 0, err
	}
	for lines := bufio.NewScanner(conns[0]); lines.Scan() && lines.Text() != "END"; {
		if _, err := fmt.Sscanf(lines.Text(), "STAT get_hits %d", &hits); err == nil {
			return hits, nil
		}
	}
	return 0, errors.New("memcached's stats have no get_hits")
}
