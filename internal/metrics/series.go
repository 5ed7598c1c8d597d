package metrics

import (
	"time"
)

var bounds = [...]time.Duration{
	100 * time.Microsecond, 250 * time.Microsecond, 500 * time.Microsecond,
	time.Millisecond, 2500 * time.Microsecond, 5 * time.Millisecond,
	10 * time.Millisecond, 25 * time.Millisecond, 50 * time.Millisecond,
	100 * time.Millisecond, 250 * time.Millisecond, 500 * time.Millisecond,
	time.Second, 2500 * time.Millisecond, 5 * time.Second, 10 * time.Second,
}

// A Series counts the finished requests of one command or one shard.
type Series struct {
	// Name is the command's.
	Name     string
	Requests uint64
	Errors   [numReasons]uint64
	// Seconds is the requests' total duration. As an integer of nanoseconds it
	// would overflow within days under deep pipelines.
	Seconds float64
	buckets [len(bounds) + 1]uint64
}

// Observe counts a request that took d.
func (s *Series) Observe(d time.Duration) {
	s.Requests++
	s.Seconds += float64(d) * 1e-9
	i := 0
	for i < len(bounds) && d > bounds[i] {
		i++
	}
	s.buckets[i]++
}

// Failed is the number of errors, whatever their reason.
func (s *Series) Failed() (n uint64) {
	for _, count := range s.Errors {
		n += count
	}
	return n
}

// Add adds other's counts to s.
func (s *Series) Add(other *Series) {
	s.Requests += other.Requests
	s.Seconds += other.Seconds
	for i, n := range other.Errors {
		s.Errors[i] += n
	}
	for i, n := range other.buckets {
		s.buckets[i] += n
	}
}

// Since returns what has been counted since s was earlier.
func (s *Series) Since(earlier *Series) *Series {
	step := *s
	step.Requests -= earlier.Requests
	step.Seconds -= earlier.Seconds
	for i, n := range earlier.Errors {
		step.Errors[i] -= n
	}
	for i, n := range earlier.buckets {
		step.buckets[i] -= n
	}
	return &step
}

// Quantile estimates a duration in seconds, as Prometheus would. It is 0 with no requests.
func (s *Series) Quantile(q float64) float64 {
	var total uint64
	for _, n := range s.buckets {
		total += n
	}
	rank, lower := q*float64(total), 0.0
	for i, bound := range bounds {
		n := float64(s.buckets[i])
		if rank <= n {
			return lower + (bound.Seconds()-lower)*rank/max(n, 1)
		}
		rank, lower = rank-n, bound.Seconds()
	}
	return lower
}

// Histogram returns how many requests took at most each number of seconds, and how many were timed.
func (s *Series) Histogram() (buckets map[float64]uint64, count uint64) {
	buckets = make(map[float64]uint64, len(bounds))
	for i, bound := range bounds {
		count += s.buckets[i]
		buckets[bound.Seconds()] = count
	}
	return buckets, count + s.buckets[len(bounds)]
}
