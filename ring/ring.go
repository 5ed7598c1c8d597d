// Package ring decides which shard a key belongs to.
//
// The default placement is consistent hashing with virtual nodes, and it is a
// stored format: it never changes. A shard of weight w has vnodes × w points.
// Point i is XXH64 of name + "#" + decimal(i). A key belongs to the first point
// at or above the XXH64 of its hash tag, or of the whole key if it has none,
// wrapping round. Equal points go to the bytewise lower name.
//
// The package does no I/O and knows no addresses. A Ring is immutable, so any
// number of goroutines may use one.
package ring

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"iter"
	"math"
	"math/bits"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"
)

// ErrEmpty is returned by New when it is given no shards.
var ErrEmpty = errors.New("ring: no shards")

// sampleKey is what tells one hash from another. It is part of every fingerprint.
const sampleKey = "ringproxy's fingerprint \xe2\x82\xac"

// A Shard is a named owner of keys. A zero Weight counts as 1.
type Shard struct {
	Name   string
	Weight int
}

// A Ring maps keys to shards. Its methods identify a shard by its index in the
// slice given to New.
type Ring struct {
	shards []Shard
	opts   options
	table  table
}

// A table is one distribution's map from hashes to shards.
type table interface {
	owner(hash uint64) int
	// walk yields the hash's owner and then those that follow it, with repeats.
	walk(hash uint64) iter.Seq[int]
	addShares(shares []float64)
}

// New builds a ring. The order of shards plays no part in placement.
func New(shards []Shard, opts ...Option) (*Ring, error) {
	r := &Ring{shards: slices.Clone(shards), opts: defaults()}
	for _, apply := range opts {
		apply(&r.opts)
	}
	if err := r.opts.check(); err != nil {
		return nil, err
	}
	if err := r.checkShards(); err != nil {
		return nil, err
	}
	switch r.opts.distribution {
	case Consistent:
		r.table = newCircle(r.shards, r.opts.vnodes, r.sum)
	case Modula:
		r.table = newModula(r.shards)
	case Rendezvous:
		r.table = newRendezvous(r.shards, r.sum)
	case Ketama:
		if r.table = newKetama(r.shards); r.opts.hash == nil {
			r.opts.hash, _ = TwemproxyHash("fnv1a_64", false) // it is one of them
		}
		if r.sum([]byte(sampleKey)) > math.MaxUint32 {
			return nil, errors.New("ring: ketama needs a hash of 32 bits")
		}
	default:
		return nil, fmt.Errorf("ring: unknown distribution %q", r.opts.distribution)
	}
	return r, nil
}

func (r *Ring) checkShards() error {
	if len(r.shards) == 0 {
		return ErrEmpty
	}
	seen := make(map[string]bool, len(r.shards))
	weightLeft := int64(MaxPoints / r.opts.pointsPerWeight())
	if r.opts.distribution == Ketama { // whose weights only share out a fixed number of points
		weightLeft = math.MaxUint32
	}
	for i := range r.shards {
		s := &r.shards[i]
		if s.Weight == 0 {
			s.Weight = 1
		}
		switch {
		case s.Name == "":
			return fmt.Errorf("ring: shard %d has no name", i)
		case seen[s.Name]:
			return fmt.Errorf("ring: two shards are named %q", s.Name)
		case s.Weight < 0:
			return fmt.Errorf("ring: shard %q has a negative weight", s.Name)
		case s.Weight > 1 && r.opts.distribution == Rendezvous:
			return fmt.Errorf("ring: shard %q has a weight, which rendezvous does not take", s.Name)
		case int64(s.Weight) > weightLeft:
			return fmt.Errorf("ring: more than %d points; lower the weights or vnodes", MaxPoints)
		}
		seen[s.Name] = true
		weightLeft -= int64(s.Weight)
	}
	return nil
}

// Shards returns the ring's shards in the order given to New.
func (r *Ring) Shards() []Shard { return slices.Clone(r.shards) }

// Locate returns the index of the shard that owns key. It allocates nothing and
// takes constant time on average, or under Rendezvous time linear in the shards.
func (r *Ring) Locate(key []byte) int {
	return r.table.owner(r.sum(r.Tag(key)))
}

// Tag returns the part of key that is hashed: what lies between the first
// opening byte of the hash tag and the first closing byte after it, or the whole
// key if that is missing or empty.
func (r *Ring) Tag(key []byte) []byte {
	if r.opts.hashTag == "" {
		return key
	}
	open := bytes.IndexByte(key, r.opts.hashTag[0])
	if open < 0 {
		return key
	}
	rest := key[open+1:]
	if n := bytes.IndexByte(rest, r.opts.hashTag[1]); n > 0 {
		return rest[:n]
	}
	return key
}

func (r *Ring) sum(b []byte) uint64 {
	if r.opts.hash == nil {
		return xxhash.Sum64(b)
	}
	return r.opts.hash(b)
}

// Successors yields each shard once, starting with key's owner and going round
// the ring. Under Consistent and Rendezvous, each is the shard that would own key if those
// before it were removed.
func (r *Ring) Successors(key []byte) iter.Seq[int] {
	hash := r.sum(r.Tag(key))
	return func(yield func(int) bool) {
		seen, left := make([]bool, len(r.shards)), len(r.shards)
		for shard := range r.table.walk(hash) {
			if !seen[shard] {
				seen[shard] = true
				if left--; !yield(shard) || left == 0 {
					return
				}
			}
		}
		for shard, had := range seen { // under Ketama, those too light to have a point
			if !had && !yield(shard) {
				return
			}
		}
	}
}

// Shares returns the fraction of all hashes that each shard owns. It is
// computed from the points, not sampled.
func (r *Ring) Shares() []float64 {
	shares := make([]float64, len(r.shards))
	width := r.hashWidth()
	if width > maxNarrowHash {
		r.table.addShares(shares)
		return shares
	}
	for hash := range uint64(1) << width {
		shares[r.table.owner(hash)] += math.Ldexp(1, -width)
	}
	return shares
}

// maxNarrowHash is the most bits that a hash can have for Shares to try each of its values.
// twemproxy's crc32 has 15, and so reaches only the very start of a ketama ring.
const maxNarrowHash = 20

func (r *Ring) hashWidth() int {
	var used uint64
	for i := range 64 {
		used |= r.sum(fmt.Append([]byte(sampleKey), i))
	}
	return bits.Len64(used)
}

// Fingerprint returns 16 hex digits that are equal for two rings with the same
// names, weights and options, whatever the order of their shards. A caller's own
// hash is recognised by its value for one fixed input.
func (r *Ring) Fingerprint() string {
	text := fmt.Appendf(nil, "%s %d %q %d", r.opts.distribution, r.opts.pointsPerWeight(),
		r.opts.hashTag, r.sum([]byte(sampleKey)))
	byName := func(a, b Shard) int { return strings.Compare(a.Name, b.Name) }
	for _, s := range slices.SortedFunc(slices.Values(r.shards), byName) {
		text = fmt.Appendf(text, " %x*%d", s.Name, s.Weight)
	}
	return hex.EncodeToString(binary.BigEndian.AppendUint64(nil, xxhash.Sum64(text)))
}
