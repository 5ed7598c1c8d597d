package ring

import "fmt"

const (
	// DefaultVNodes is the number of points a shard has per unit of weight.
	DefaultVNodes = 4096
	// MaxPoints bounds a ring's size. A point takes at most 28 bytes.
	MaxPoints = 1 << 24
)

// A Distribution is a way of mapping hashes to shards.
type Distribution string

const (
	// Consistent is the default: a change of shards moves only the keys it must.
	Consistent Distribution = "ring"
	// Modula takes the hash modulo the total weight, over the shards sorted by
	// the length and then the bytes of their names. A change of shards moves
	// most keys.
	Modula Distribution = "modula"
	// Ketama is twemproxy's, and libmemcached's weighted one. Its points have 32 bits
	// and always come from MD5; keys are hashed by TwemproxyHash's fnv1a_64 unless
	// WithHash gives another hash of 32 bits.
	Ketama Distribution = "ketama"
	// Rendezvous is go-redis Ring's. It takes no weights.
	Rendezvous Distribution = "rendezvous"
)

// An Option changes how New places keys.
type Option func(*options)

// WithDistribution chooses the distribution. The default is Consistent.
func WithDistribution(d Distribution) Option { return func(o *options) { o.distribution = d } }

// WithVNodes sets the points per unit of weight, from 1 up. Only Consistent uses it.
func WithVNodes(n int) Option { return func(o *options) { o.vnodes = n } }

// WithHashTag sets the two bytes that open and close a hash tag. The default is
// "{}"; the empty string turns tags off.
func WithHashTag(tag string) Option { return func(o *options) { o.hashTag = tag } }

// WithHash replaces XXH64 for keys and, except under Ketama, for points. The function
// must be safe for concurrent use and must not keep or change its argument. Shares
// assumes that it spreads evenly over 32 bits, 64, or at most 20. Nil stands for the default.
func WithHash(hash func([]byte) uint64) Option { return func(o *options) { o.hash = hash } }

type options struct {
	distribution Distribution
	vnodes       int
	hashTag      string
	hash         func([]byte) uint64 // nil is XXH64
}

func defaults() options {
	return options{distribution: Consistent, vnodes: DefaultVNodes, hashTag: "{}"}
}

func (o options) check() error {
	switch {
	case o.vnodes < 1:
		return fmt.Errorf("ring: vnodes is %d; it must be at least 1", o.vnodes)
	case len(o.hashTag) != 0 && len(o.hashTag) != 2:
		return fmt.Errorf("ring: hash tag %q must be two bytes or empty", o.hashTag)
	}
	return nil
}

func (o options) pointsPerWeight() int {
	if o.distribution != Consistent {
		return 1
	}
	return o.vnodes
}
