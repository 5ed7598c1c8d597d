package main

import (
	"bufio"
	"fmt"
	"time"
)

const groupKeys = 10_000

// sumGroup reads every key of a group without declaring any but the first.
const sumGroup = `"local n = 0 for i = 1, ARGV[1] do n = n + redis.call('EXISTS', KEYS[1] .. i) end return n"`

// groupWait moves every key of one shard to another. It returns the longest that a script on one
// hash tag has taken meanwhile, and before.
func groupWait() (before, meanwhile time.Duration, err error) {
	redis := protocols[0]
	r, err := startRig(redis, 1)
	if err != nil {
		return 0, 0, err
	}
	defer r.stop()
	if err := redis.fill(r.pool); err != nil {
		return 0, 0, err
	}
	err = converse(r.pool, func(c *bufio.ReadWriter) error {
		slowest := func(period time.Duration, script string) (most time.Duration, err error) {
			for began := time.Now(); err == nil && (most == 0 || time.Since(began) < period); time.Sleep(thinkTime) {
				sent := time.Now()
				_, _ = fmt.Fprintf(c, "EVAL %s 1 {group} %d %s\r\n", script, groupKeys, value) // Flush has the error
				_, err = expect(c, fmt.Sprintf(":%d\r\n", groupKeys))
				most = max(most, time.Since(sent))
			}
			return most, err
		}
		if _, err := slowest(0, `"for i = 1, ARGV[1] do redis.call('SET', KEYS[1] .. i, ARGV[2]) end return tonumber(ARGV[1])"`); err != nil {
			return err
		}
		if before, err = slowest(window, sumGroup); err != nil {
			return err
		}
		if err := r.reload(r.shards[1:2], migrateFrom("20000", r.shards[:1])); err != nil {
			return err
		}
		done := make(chan error, 1)
		go func() { _, err := awaitMigration(r.admin); done <- err }()
		for len(done) == 0 {
			took, err := slowest(0, sumGroup)
			if meanwhile = max(meanwhile, took); err != nil {
				return err
			}
			time.Sleep(20 * thinkTime)
		}
		return <-done
	})
	return before, meanwhile, err
}
