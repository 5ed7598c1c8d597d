// Package hotkeys finds a pool's busiest keys and largest replies, in fixed memory. It
// knows no protocol and reads no clock.
//
// Each worker owns a Sketch, on its loop. A Summary adds them up.
package hotkeys

import (
	"hash/maphash"
	"math/rand/v2"
	"time"
)

const (
	sets, ways = 64, 4
	// MaxName is how much of a key is kept.
	MaxName = 128

	// The gap between samples grows with the load, so that about this many are taken in
	// a second. Its limit keeps one stale sample from weighing much.
	samplesPerSecond = 1000
	maxGap           = 128
	paceEvery        = 100 * time.Millisecond

	// Counts are halved when they span a window, and so follow a change within seconds.
	window = 10 * time.Second
	// minSamples keeps chance from passing for heat.
	minSamples = 4
)

// seed keeps clients from choosing keys that collide, and hidden names from being guessed.
var seed = maphash.MakeSeed()

// A Key is a key and where it lives.
type Key struct {
	DB    int
	Name  []byte
	Shard string
}

// A label is a Key that has been kept.
type label struct {
	Key
	hash uint64
	cut  bool
}

func (k Key) hash() uint64 { return maphash.Bytes(seed, k.Name) + uint64(k.DB) }

func (l *label) set(k Key, hash uint64) {
	l.Key = Key{k.DB, append(l.Name[:0], k.Name[:min(len(k.Name), MaxName)]...), k.Shard}
	l.hash, l.cut = hash, len(k.Name) > MaxName
}

// A slot is held by majority vote: its key's samples add to its lead, and those of keys
// that have no slot take from it.
type slot struct {
	label
	lead, requests, samples int
	seen                    time.Duration
}

// A Sketch is one worker's view. The zero value is ready for use. Times are by any one clock.
type Sketch struct {
	skip, gap int
	taken     int // since paced
	paced     time.Duration

	slots       [sets][ways]slot
	since, last time.Duration

	largest
}

// Due reports whether the next request is one to sample.
func (s *Sketch) Due() bool {
	s.skip--
	return s.skip < 0
}

// Gap is how many requests the one that is due stands for.
func (s *Sketch) Gap() int { return max(s.gap, 1) }

// Sample counts the n keys of a request that was due. Of very many it looks at a few.
func (s *Sketch) Sample(now time.Duration, n int, key func(i int) Key) {
	s.age(now)
	stride := 1 + n/16
	for i := rand.N(stride); i < n; i += stride {
		s.count(now, key(i), max(s.gap, 1)*stride)
	}
	s.last = now
	s.pace(now)
}

func (s *Sketch) pace(now time.Duration) {
	if s.taken++; now-s.paced >= paceEvery || s.taken >= 2*samplesPerSecond/int(time.Second/paceEvery) {
		perSecond := float64(s.taken*max(s.gap, 1)) / max(now-s.paced, time.Millisecond).Seconds()
		s.gap, s.taken, s.paced = min(int(perSecond/samplesPerSecond), maxGap), 0, now
	}
	// A fixed gap could keep step with a pattern in the requests.
	s.skip = rand.N(2*max(s.gap, 1) - 1)
}

func (s *Sketch) count(now time.Duration, k Key, weight int) {
	hash := k.hash()
	set := &s.slots[hash%sets]
	weakest := &set[0]
	for i := range set {
		if slot := &set[i]; slot.hash == hash {
			slot.add(now, k, weight)
			return
		} else if slot.lead < weakest.lead {
			weakest = slot
		}
	}
	if weakest.lead -= weight; weakest.lead <= 0 {
		weakest.set(k, hash)
		weakest.lead, weakest.requests, weakest.samples = 0, 0, 0
		weakest.add(now, k, weight)
	}
}

func (s *slot) add(now time.Duration, k Key, weight int) {
	s.lead += weight
	s.requests += weight
	s.samples++
	s.seen, s.Shard = now, k.Shard
}

func (s *Sketch) age(now time.Duration) {
	halvings := 0
	if now-s.last >= window || s.last == 0 {
		halvings, s.since = 63, now
	}
	for ; now-s.since >= window; s.since += window / 2 {
		halvings++
	}
	for i := 0; halvings > 0 && i < sets*ways; i++ {
		slot := &s.slots[i/ways][i%ways]
		slot.lead, slot.requests, slot.samples = slot.lead>>halvings, slot.requests>>halvings, slot.samples>>halvings
	}
}
