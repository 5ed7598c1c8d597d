package config

import (
	"cmp"
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/ring"
)

const (
	defaultTimeout      = 5 * time.Second
	defaultAddressCheck = 500 * time.Millisecond
)

var defaultSlowlog = Slowlog{After: 10 * time.Millisecond, Length: 128}

func (p Pool) withDefaults() Pool {
	p.MigrateFrom = p.migrateFromWithDefaults()
	p.Protocol = cmp.Or(p.Protocol, Redis)
	p.Timeout = cmp.Or(p.Timeout, defaultTimeout)
	p.AddressCheck = cmp.Or(p.AddressCheck, defaultAddressCheck)
	p.CrossShard = cmp.Or(p.CrossShard, Refuse)
	p.HotKeys = cmp.Or(p.HotKeys, Show)
	p.Slowlog = Slowlog{cmp.Or(p.Slowlog.After, defaultSlowlog.After), cmp.Or(p.Slowlog.Length, defaultSlowlog.Length)}
	p.Ring.Distribution = cmp.Or(p.Ring.Distribution, ring.Consistent)
	if p.Ring.Distribution == ring.Ketama {
		p.Ring.Hash = cmp.Or(p.Ring.Hash, "fnv1a_64")
	}
	p.Ring.VNodes = cmp.Or(p.Ring.VNodes, ring.DefaultVNodes)
	p.Ring.HashTag = cmp.Or(p.Ring.HashTag, "{}")
	p.Limits, p.Users = p.Limits.withDefaults(), slices.Clone(p.Users)
	for i := range p.Users {
		p.Users[i].Name = cmp.Or(p.Users[i].Name, "default")
		if list := p.Users[i].Passwords; list != nil {
			p.Users[i].Passwords = new(slices.Clone(*list))
		}
	}
	p.Pins, p.Allow, p.Shards = slices.Clone(p.Pins), slices.Clone(p.Allow), slices.Clone(p.Shards)
	p.Sentinel.Addrs = slices.Clone(p.Sentinel.Addrs)
	for i, pin := range p.Pins {
		if pin.DB != nil {
			p.Pins[i].DB = new(*pin.DB)
		}
	}
	for i, name := range p.Allow {
		p.Allow[i] = commandName(name)
	}
	for i := range p.Shards {
		s := &p.Shards[i]
		s.Weight = cmp.Or(s.Weight, 1)
		if server, err := s.server(); err == nil {
			s.Name = cmp.Or(s.Name, server)
		}
	}
	return p
}
