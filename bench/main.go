// Bench compares ringproxy with twemproxy, a direct connection and any other
// proxy, on the same shards and in interleaved rounds. It needs Linux.
package main

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

type settings struct {
	binary, earlier string
	variants        []string
	chart, profiles string
	rounds          int
	duration        time.Duration
	firstPort       int
	scenarios       *regexp.Regexp
	peers           []*target
}

func main() {
	s := settings{scenarios: regexp.MustCompile(`.`)}
	flag.StringVar(&s.binary, "binary", "bin/ringproxy", "the ringproxy to measure")
	flag.StringVar(&s.earlier, "earlier", "", "another ringproxy, for -also earlier")
	flag.Func("also", "further `variants` of ringproxy, with commas between: "+variantNames(), s.setVariants)
	flag.StringVar(&s.chart, "chart", "", "write an SVG chart to this `file`")
	flag.StringVar(&s.profiles, "profiles", "", "measure nothing, and write CPU profiles to this `directory`")
	flag.IntVar(&s.rounds, "rounds", 11, "measurements of each target in each scenario")
	flag.DurationVar(&s.duration, "duration", time.Second, "the length of one measurement")
	flag.IntVar(&s.firstPort, "port", 7101, "the first shard's port on 127.0.0.1; the others follow it")
	flag.Func("run", "a `regexp` for the scenarios (default all): "+scenarioNames(), func(text string) (err error) {
		s.scenarios, err = regexp.Compile(text)
		return err
	})
	flag.Func("peer", "another proxy in front of the shards, as `name,host:port,pid`; may be repeated; some goals need one named "+predixy, s.addPeer)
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
	others := slices.DeleteFunc(slices.Clone(experiments), func(e experiment) bool { return !s.scenarios.MatchString(e.name) })
	if len(chosen)+len(others) == 0 || s.rounds < 1 {
		return errors.New("nothing to measure; see -run and -rounds")
	}
	if s.profiles != "" {
		for _, sc := range chosen {
			if err := profile(s, sc); err != nil {
				return fmt.Errorf("%s: %w", sc.name, err)
			}
		}
		return nil
	}
	fmt.Printf("Medians of %d interleaved rounds of %v; ± is half the range; × is the ratio to twemproxy.\n", s.rounds, s.duration)
	var outcomes []outcome
	var figures []figure
	for _, sc := range chosen {
		o, err := compare(s, sc)
		if err == nil {
			err = o.report(os.Stdout)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", sc.name, err)
		}
		outcomes, figures = append(outcomes, o), append(figures, o.figures()...)
	}
	for _, e := range others {
		found, err := e.run(s)
		if figures = append(figures, found...); err != nil {
			return fmt.Errorf("%s: %w", e.name, err)
		}
	}
	if len(figures) > 0 {
		fmt.Print("\n", figureTable(figures))
	}
	if len(outcomes) == 0 {
		return nil
	}
	if fmt.Print("\n", summary(outcomes)); s.chart != "" {
		return os.WriteFile(s.chart, chart(outcomes), 0o644)
	}
	return nil
}

// compare runs one scenario on fresh shards and proxies.
func compare(s settings, sc scenario) (o outcome, err error) {
	rig, err := newRig(s, sc)
	defer rig.close()
	if err != nil {
		return o, err
	}
	o = outcome{scenario: sc, samples: map[string][]sample{}}
	duration, requests := s.duration*sc.stretch, map[*target]int{}
	for _, t := range rig.targets {
		o.targets = append(o.targets, t.name)
		if requests[t], err = sc.calibrate(t, duration); err != nil {
			return o, err
		}
	}
	for range s.rounds {
		// A target's figures depend a little on which came before it.
		for _, i := range rand.Perm(len(rig.targets)) {
			t := rig.targets[i]
			result, err := sc.measure(t, requests[t])
			if err != nil {
				return o, err
			}
			o.samples[t.name] = append(o.samples[t.name], result)
		}
	}
	return o, rig.checkNoMisses()
}
