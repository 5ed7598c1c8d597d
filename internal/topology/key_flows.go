package topology

import (
	"slices"
	"strconv"
)

// A Flow is the fraction of keys that go from one shard to another, by name.
type Flow struct {
	From, To string
	Share    float64
}

// samples makes the shares in Flows good to about 0.3 percentage points.
const samples = 100_000

// Flows estimates what moves from one layout's placement to another's. Keys under pins
// cannot be counted, so flows that only they may take have a share of 0.
func Flows(from, to *Layout) []Flow { return sampleFlows(from, to, samples) }

// Pairs lists the shards that a layout's migration takes keys from and to.
func (l *Layout) Pairs() (pairs [][2]*Shard) {
	named := func(name string) *Shard {
		return l.Shards[slices.IndexFunc(l.Shards, func(s *Shard) bool { return s.Name == name })]
	}
	for _, flow := range sampleFlows(&Layout{to: l.from}, l, min(samples, 100*len(l.Shards)*len(l.Shards))) {
		if slices.ContainsFunc(l.sources, func(s *Shard) bool { return s.Name == flow.From }) {
			pairs = append(pairs, [2]*Shard{named(flow.From), named(flow.To)})
		}
	}
	return pairs
}

func sampleFlows(from, to *Layout, samples int) (flows []Flow) {
	index := map[[2]string]int{}
	note := func(db int, key []byte, share float64) {
		pair := [2]string{from.to.owner(db, key).Name, to.to.owner(db, key).Name}
		if _, ok := index[pair]; !ok && pair[0] != pair[1] {
			index[pair], flows = len(flows), append(flows, Flow{From: pair[0], To: pair[1]})
		}
		if pair[0] != pair[1] {
			flows[index[pair]].Share += share
		}
	}
	const noDB = anyDB - 1
	for i := range samples {
		note(noDB, []byte(strconv.Itoa(i)), 1/float64(samples))
	}
	for _, pin := range slices.Concat(from.to.pins, to.to.pins) {
		for i := range min(samples, 1000) {
			note(max(pin.db, 0), strconv.AppendInt(slices.Clip(pin.prefix), int64(i), 10), 0)
		}
	}
	return flows
}

// Remapped is the total share of some flows.
func Remapped(flows []Flow) (share float64) {
	for _, flow := range flows {
		share += flow.Share
	}
	return share
}
