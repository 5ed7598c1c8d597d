package memcached

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/ringproxy/ringproxy/internal/topology"
)

// assumedVersion is given until a shard has told its own.
const assumedVersion = "1.6.0"

type probe struct {
	service *Service
	shard   *topology.Shard
	*control
}

// NewProbe returns the probe for one of the pool's shards.
func (s *Service) NewProbe(shard *topology.Shard) topology.Probe {
	return &probe{service: s, shard: shard}
}

func (p *probe) Check(ctx context.Context) (err error) {
	if p.control != nil && p.askVersion(ctx) == nil {
		return nil
	}
	// Losing an old connection says nothing about the shard.
	p.close()
	if p.control, err = dialControl(ctx, p.shard.DialForProbe); err != nil {
		return err
	}
	return p.askVersion(ctx)
}

func (p *probe) askVersion(ctx context.Context) error {
	var reply string
	if err := p.within(ctx, func() (err error) { reply, err = p.ask("version"); return err }); err != nil {
		return err
	}
	version, err := parseVersion([]byte(reply))
	if err == nil {
		p.service.mu.Lock()
		defer p.service.mu.Unlock()
		p.service.versions[p.shard.Name] = version
	}
	return err
}

func (p *probe) Close() {
	p.close()
	p.service.mu.Lock()
	defer p.service.mu.Unlock()
	delete(p.service.versions, p.shard.Name)
}

func (s *Service) lowestVersion() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.versions) == 0 {
		return assumedVersion
	}
	numbers := func(version string) []int {
		n := make([]int, 3)
		_, _ = fmt.Sscanf(version, "%d.%d.%d", &n[0], &n[1], &n[2]) // what is missing counts as 0
		return n
	}
	return slices.MinFunc(slices.Collect(maps.Values(s.versions)), func(a, b string) int { return slices.Compare(numbers(a), numbers(b)) })
}
