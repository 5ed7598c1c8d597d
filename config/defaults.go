package config

import (
	"cmp"
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/endpoint"
	"github.com/ringproxy/ringproxy/ring"
)

const (
	defaultTimeout      = 5 * time.Second
	defaultAddressCheck = 500 * time.Millisecond
	// defaultClusterWait outlasts a failover under Redis's default cluster-node-timeout of 15 seconds.
	defaultClusterWait = 30 * time.Second
	defaultClusterName = "cluster"

	defaultKeysPerSecond = 20_000
)

var (
	defaultSlowlog = Slowlog{After: 10 * time.Millisecond, Length: 128}
	defaultRing    = Ring{Distribution: ring.Consistent, VNodes: ring.DefaultVNodes, HashTag: "{}"}
)

func (p Pool) withDefaults() Pool {
	p.Reshard, p.KeysPerSecond = cmp.Or(p.Reshard, Manual), cmp.Or(p.KeysPerSecond, defaultKeysPerSecond)
	p.MigrateFrom = p.migrateFromWithDefaults()
	p.Protocol = cmp.Or(p.Protocol, Redis)
	p.Listen = endpoint.WithHost(p.Listen)
	p.Timeout = cmp.Or(p.Timeout, defaultTimeout)
	p.AddressCheck = cmp.Or(p.AddressCheck, defaultAddressCheck)
	p.ClusterWait = cmp.Or(p.ClusterWait, defaultClusterWait)
	if p.Cluster = slices.Clone(p.Cluster); len(p.Cluster) > 0 {
		p.ClusterName = cmp.Or(p.ClusterName, defaultClusterName)
	}
	p.CrossShard = cmp.Or(p.CrossShard, Refuse)
	p.Scripts = cmp.Or(p.Scripts, Unchecked)
	p.CoalesceReads = new(p.CoalesceReads == nil || *p.CoalesceReads)
	p.Subscriptions = cmp.Or(p.Subscriptions, Private)
	p.HotKeys = cmp.Or(p.HotKeys, Show)
	p.Slowlog = Slowlog{cmp.Or(p.Slowlog.After, defaultSlowlog.After), cmp.Or(p.Slowlog.Length, defaultSlowlog.Length)}
	p.Ring.Distribution = cmp.Or(p.Ring.Distribution, defaultRing.Distribution)
	if p.Ring.Distribution == ring.Ketama {
		p.Ring.Hash = cmp.Or(p.Ring.Hash, "fnv1a_64")
	}
	p.Ring.VNodes = cmp.Or(p.Ring.VNodes, defaultRing.VNodes)
	p.Ring.HashTag = cmp.Or(p.Ring.HashTag, defaultRing.HashTag)
	p.Limits, p.Users = p.Limits.withDefaults(), slices.Clone(p.Users)
	for i := range p.Users {
		u := &p.Users[i]
		u.Name = cmp.Or(u.Name, "default")
		for _, list := range []**[]string{&u.Passwords, &u.Keys, &u.Channels, &u.Deny} {
			if *list != nil {
				*list = new(slices.Clone(**list))
			}
		}
		for i := 0; u.Deny != nil && i < len(*u.Deny); i++ {
			(*u.Deny)[i] = commandName((*u.Deny)[i])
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
