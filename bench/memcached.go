package main

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

func (sc scenario) fillMemcached(server *target) error {
	conn, err := dial(server)
	if err != nil {
		return err
	}
	defer conn.Close()
	var sets []byte
	for i := range sc.keys {
		sets = fmt.Appendf(sets, "set key:%012d 0 0 %d noreply\r\n%s\r\n", i, sc.size, strings.Repeat("v", sc.size))
	}
	if _, err := conn.Write(append(sets, "mn\r\n"...)); err != nil {
		return err
	}
	_, err = io.ReadFull(conn, make([]byte, len("MN\r\n")))
	return err
}

// loadMemcached is redis-benchmark's way of loading, for memcached's gets. Every reply
// has one length, so a miss or an error ends the run.
func (sc scenario) loadMemcached(t *target, requests int) (sample, error) {
	var left atomic.Int64
	left.Store(int64(requests))
	took, errs := make([][]time.Duration, sc.clients), make([]error, sc.clients)
	var clients sync.WaitGroup
	began := time.Now()
	for i := range sc.clients {
		clients.Go(func() { took[i], errs[i] = sc.getRepeatedly(t, &left) })
	}
	clients.Wait()
	elapsed := time.Since(began)
	if err := errors.Join(errs...); err != nil {
		return sample{}, fmt.Errorf("loading %s: %w", t.name, err)
	}
	all := slices.Concat(took...)
	slices.Sort(all)
	ms := func(percent int) float64 { return all[len(all)*percent/100].Seconds() * 1000 }
	return sample{perSecond: float64(requests) / elapsed.Seconds(), p50: ms(50), p99: ms(99)}, nil
}

func (sc scenario) getRepeatedly(t *target, left *atomic.Int64) (took []time.Duration, err error) {
	conn, err := dial(t)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	const end = "\r\nEND\r\n"
	keys := len(sc.command) - 1
	reply := make([]byte, keys*(len(fmt.Sprintf("VALUE key:%012d 0 %d\r\n\r\n", 0, sc.size))+sc.size)+len("END\r\n"))
	for request := []byte("get"); left.Add(-1) >= 0; request = request[:len("get")] {
		for range keys {
			request = fmt.Appendf(request, " key:%012d", rand.N(sc.keys))
		}
		request = append(request, '\r', '\n')
		sent := time.Now()
		if _, err := conn.Write(request); err != nil {
			return nil, err
		}
		if _, err := io.ReadFull(conn, reply); err != nil || string(reply[len(reply)-len(end):]) != end {
			return nil, errors.Join(err, fmt.Errorf("the reply began %.60q", reply))
		}
		took = append(took, time.Since(sent))
	}
	return took, nil
}
