package main

import (
	"errors"
	"math/rand/v2"
	"slices"
)

// An experiment measures something other than the rate of one kind of request.
type experiment struct {
	name string
	run  func(settings) ([]figure, error)
}

var experiments = []experiment{
	{"idle-tls", idleTLS},
	{"beside-32MiB", besideLargeValues},
	{"100MiB", memoryForALargeValue},
	{"hot-key", func(s settings) ([]figure, error) { return hotKey(s, false) }},
	{"memcached-hot-key", func(s settings) ([]figure, error) { return hotKey(s, true) }},
	{"subscribers", subscribers},
}

// withRig gives use a rig of its own, with the variants that are named.
func withRig(s settings, sc scenario, use func(*rig) error, variants ...string) error {
	s.variants, s.peers = variants, nil
	r, err := newRig(s, sc)
	defer r.close()
	if err != nil {
		return err
	}
	return errors.Join(use(r), r.checkNoMisses())
}

// medians measures each of the named targets in every round, in random order.
func (r *rig) medians(rounds int, measure func(*target) (float64, error), names ...string) (map[string]float64, error) {
	values, medians := map[string][]float64{}, map[string]float64{}
	for range rounds {
		for _, i := range rand.Perm(len(names)) {
			value, err := measure(r.target(names[i]))
			if err != nil {
				return nil, err
			}
			values[names[i]] = append(values[names[i]], value)
			medians[names[i]] = median(values[names[i]])
		}
	}
	return medians, nil
}

func median(values []float64) float64 {
	values = slices.Sorted(slices.Values(values))
	return (values[(len(values)-1)/2] + values[len(values)/2]) / 2
}
