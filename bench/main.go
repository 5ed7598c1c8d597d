// Bench compares ringproxy with twemproxy, a direct connection and any other
// proxy, on the same shards and in interleaved rounds. It needs Linux.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

type settings struct {
	binary    string
	workers   int
	rounds    int
	duration  time.Duration
	firstPort int
	scenarios *regexp.Regexp
	peers     []*target
}

func main() {
	s := settings{scenarios: regexp.MustCompile(`^get-depth|^memcached`)}
	flag.StringVar(&s.binary, "binary", "bin/ringproxy", "the ringproxy to measure")
	flag.IntVar(&s.workers, "workers", 1, "ringproxy's workers; 0 is its default")
	flag.IntVar(&s.rounds, "rounds", 5, "measurements of each target in each scenario")
	flag.DurationVar(&s.duration, "duration", 2*time.Second, "the length of one measurement")
	flag.IntVar(&s.firstPort, "port", 7101, "the first shard's port on 127.0.0.1; the others follow it")
	flag.Func("run", "a `regexp` for the scenarios (default ^get-depth|^memcached): "+scenarioNames(), func(text string) (err error) {
		s.scenarios, err = regexp.Compile(text)
		return err
	})
	flag.Func("peer", "another proxy in front of the shards, as `name,host:port,pid`; may be repeated", s.addPeer)
	flag.Parse()
	if err := run(s); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func (s *settings) addPeer(text string) error {
	fields := strings.Split(text, ",")
	pid, err := strconv.Atoi(fields[len(fields)-1])
	if len(fields) != 3 || err != nil {
		return errors.New("want name,host:port,pid")
	}
	s.peers = append(s.peers, &target{name: fields[0], addr: fields[1], pid: pid})
	return nil
}

func run(s settings) error {
	chosen := slices.DeleteFunc(slices.Clone(scenarios), func(sc scenario) bool { return !s.scenarios.MatchString(sc.name) })
	if len(chosen) == 0 || s.rounds < 1 {
		return errors.New("nothing to measure; see -run and -rounds")
	}
	fmt.Printf("Medians of %d interleaved rounds of %v; ± is half the range; × is the ratio to twemproxy.\n", s.rounds, s.duration)
	for _, sc := range chosen {
		if err := compare(s, sc); err != nil {
			return fmt.Errorf("%s: %w", sc.name, err)
		}
	}
	return nil
}

// compare runs one scenario on fresh shards and proxies.
func compare(s settings, sc scenario) error {
	rig, err := newRig(s, sc)
	defer rig.close()
	if err != nil {
		return err
	}
	requests := map[*target]int{}
	for _, t := range rig.targets {
		if requests[t], err = sc.calibrate(t, s.duration); err != nil {
			return err
		}
	}
	results := map[*target][]sample{}
	for round := range s.rounds {
		for i := range rig.targets {
			t := rig.targets[(round+i)%len(rig.targets)]
			result, err := sc.measure(t, requests[t])
			if err != nil {
				return err
			}
			results[t] = append(results[t], result)
		}
	}
	if err := rig.checkNoMisses(); err != nil {
		return err
	}
	return report(os.Stdout, sc, rig.targets, results)
}
