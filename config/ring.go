package config

import (
	"cmp"
	"math"
	"slices"

	"github.com/ringproxy/ringproxy/ring"
)

// Ring says how keys are placed on shards.
type Ring struct {
	Distribution ring.Distribution `yaml:"distribution"`
	VNodes       int               `yaml:"vnodes" min:"1"`
	// Hash is for ketama and modula: one of twemproxy's, or for modula xxh64.
	Hash string `yaml:"hash"`
	// UnsignedChars makes Hash match a twemproxy that was built for ARM.
	UnsignedChars bool `yaml:"unsigned_chars"`
	// HashTag is the two bytes that enclose the hashed part of a key, or Off.
	HashTag string `yaml:"hash_tag" empty:"off"`
}

// takesAliases reports whether a server may stand on the ring under several names, as in twemproxy.
func (r Ring) takesAliases() bool {
	return r.Distribution == ring.Ketama || r.Distribution == ring.Modula
}

func (r Ring) check(found *problems, path string, shards []Shard) {
	checkChoice(found, path+".distribution", r.Distribution, ring.Consistent, ring.Modula, ring.Ketama, ring.Rendezvous)
	switch {
	case r.Distribution == ring.Ketama:
		checkChoice(found, path+".hash", r.Hash, ring.TwemproxyHashes()...)
	case r.Distribution == ring.Modula:
		checkChoice(found, path+".hash", cmp.Or(r.Hash, "xxh64"), append(ring.TwemproxyHashes(), "xxh64")...)
	case r.Hash != "":
		found.add(path+".hash", "goes only with distribution ketama or modula")
	}
	if r.Distribution == ring.Rendezvous && slices.ContainsFunc(shards, func(s Shard) bool { return s.Weight > 1 }) {
		found.add(path+".distribution", "rendezvous takes no weights; remove them from the shards")
	}
	if len(r.HashTag) != 2 && r.HashTag != Off {
		found.add(path+".hash_tag", `must be two characters, such as "{}", or off`)
	}
	if r.VNodes < 1 {
		found.add(path+".vnodes", "must be at least 1")
	}
	points := 0.0
	for _, s := range shards {
		points += float64(s.Weight)
	}
	if r.Distribution == ring.Consistent {
		points *= float64(r.VNodes)
	}
	if r.Distribution == ring.Ketama { // whose weights only share out a fixed number of points
		if points > math.MaxUint32 {
			found.add(path, "the weights add up to more than %d; lower them", uint32(math.MaxUint32))
		}
	} else if points > ring.MaxPoints {
		found.add(path+".vnodes", "the ring would have %.0f points and the limit is %d; lower the weights or vnodes", points, ring.MaxPoints)
	}
}
