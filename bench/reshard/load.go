package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringproxy/ringproxy/internal/localshard"
)

const (
	readers   = 8
	thinkTime = time.Millisecond
)

var value = strings.Repeat("v", 64)

// A protocol is two commands' formats and the first lines of their replies.
type protocol struct {
	name                        string
	start                       func(addr string, args ...string) (*localshard.Process, error)
	set, stored, get, hit, miss string
}

var protocols = []protocol{
	{"redis", localshard.Redis, "SET key:%d %s\r\n", "+OK\r\n", "GET key:%d\r\n", "$64\r\n", "$-1\r\n"},
	{"memcached", func(addr string, _ ...string) (*localshard.Process, error) {
		return localshard.Memcached(addr, "-m", "512")
	},
		"ms key:%d 64\r\n%s\r\n", "HD\r\n", "mg key:%d v\r\n", "VA 64\r\n", "EN\r\n"},
}

func converse(addr string, talk func(*bufio.ReadWriter) error) error {
	conn, err := new(net.Dialer).DialContext(context.Background(), "tcp", addr)
	if err != nil {
		return err
	}
	defer conn.Close()
	return talk(bufio.NewReadWriter(bufio.NewReader(conn), bufio.NewWriterSize(conn, 1<<20)))
}

// expect sends what has been written, and reads a line that must be one of those given.
func expect(c *bufio.ReadWriter, lines ...string) (string, error) {
	if err := c.Flush(); err != nil {
		return "", err
	}
	line, err := c.ReadString('\n')
	if err == nil && !slices.Contains(lines, line) {
		err = fmt.Errorf("the reply was %q", line)
	}
	return line, err
}

func (p protocol) fill(addr string) error {
	return converse(addr, func(c *bufio.ReadWriter) (err error) {
		for sent, answered := 0, 0; answered < *keys && err == nil; {
			for ; sent < min(answered+1000, *keys); sent++ {
				_, _ = fmt.Fprintf(c, p.set, sent, value) // Flush has the error
			}
			for ; answered < sent && err == nil; answered++ {
				_, err = expect(c, p.stored)
			}
		}
		return err
	})
}

type reads struct {
	took []time.Duration
	hits int
}

func (r *reads) p99() float64 {
	slices.Sort(r.took)
	return r.took[len(r.took)*99/100].Seconds() * 1000
}

func (r *reads) hitPercent() float64 { return 100 * float64(r.hits) / float64(len(r.took)) }

// readDuring reads random keys until event returns. A miss is not filled.
func (p protocol) readDuring(addr string, event func() error) (*reads, error) {
	var (
		all     reads
		mu      sync.Mutex
		stop    atomic.Bool
		reading sync.WaitGroup
	)
	errs := make([]error, readers+1)
	for i := range readers {
		reading.Go(func() {
			errs[i] = converse(addr, func(c *bufio.ReadWriter) (err error) {
				for first := true; err == nil && (first || !stop.Load()); first = false {
					sent := time.Now()
					_, _ = fmt.Fprintf(c, p.get, rand.N(*keys)) // Flush has the error
					var line string
					if line, err = expect(c, p.hit, p.miss); line == p.hit {
						_, err = expect(c, value+"\r\n")
					}
					mu.Lock()
					if all.took = append(all.took, time.Since(sent)); line == p.hit {
						all.hits++
					}
					mu.Unlock()
					time.Sleep(thinkTime)
				}
				return err
			})
		})
	}
	errs[readers] = event()
	stop.Store(true)
	reading.Wait()
	return &all, errors.Join(errs...)
}
