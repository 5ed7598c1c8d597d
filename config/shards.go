package config

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/ringproxy/ringproxy/internal/endpoint"
)

// maxShards is what fits in the part of a SCAN cursor that names the shard.
const maxShards = 4096

// A Shard is one server of a pool. In a file it can be just its address.
type Shard struct {
	// Name alone decides which keys the shard owns. It defaults to host:port, or
	// to Master.
	Name string `yaml:"name"`
	// Addr is host:port, a socket's path or a URL, which may hold a password.
	Addr string `yaml:"addr" short:"true" url:"true"`
	// Master, in place of Addr, is a name that the pool's Sentinels know.
	Master string `yaml:"master"`
	Weight int    `yaml:"weight" min:"1"`
	// Drain takes the shard off the ring, so that a migration empties it.
	Drain bool `yaml:"drain"`
	// Abandon gives up the keys of a shard that is leaving: none is fetched from it.
	Abandon bool `yaml:"abandon"`

	// These do what the parts of a URL do, for any form of address.
	User         string `yaml:"user"`
	Password     string `yaml:"password"`
	PasswordFile string `yaml:"password_file" path:"true"`
	TLS          bool   `yaml:"tls"`
}

// Sentinel says where to ask for the shards that name a Master.
type Sentinel struct {
	// Addrs take the same forms as a shard's.
	Addrs []string `yaml:"addrs" url:"true"`
	// ReplicaReads sends plain reads to a replica, which may be behind.
	ReplicaReads bool `yaml:"replica_reads"`
}

// server returns what tells one shard's server from another's.
func (s Shard) server() (string, error) {
	switch {
	case s.Addr == "" && s.Master == "":
		return "", errors.New("has no addr; add one such as addr: 127.0.0.1:6379")
	case s.Addr == "":
		return s.Master, nil
	case s.Master != "":
		return "", fmt.Errorf("has both addr and master %q; remove one", s.Master)
	}
	e, err := endpoint.Parse(s.Addr)
	return e.Address, err
}

// login is how the proxy logs in to the shard. It has no address.
func (s Shard) login() endpoint.Endpoint {
	e, _ := endpoint.Parse(s.Addr) // checked elsewhere
	return endpoint.Endpoint{User: cmp.Or(s.User, e.User), Password: cmp.Or(s.Password, e.Password), TLS: s.TLS || e.TLS}
}

func (s Shard) logsInLike(other Shard) bool {
	s.Name, s.Weight, s.Drain, s.Abandon = other.Name, other.Weight, other.Drain, other.Abandon
	return s == other
}

// onRing leaves out those that are drained.
func onRing(shards []Shard) []Shard {
	return slices.DeleteFunc(slices.Clone(shards), func(s Shard) bool { return s.Drain })
}

func checkAbandoned(found *problems, path string, shards []Shard) {
	for i, s := range shards {
		if s.Abandon && !s.Drain {
			found.add(fmt.Sprintf("%s[%d].abandon", path, i), "is for a shard that is leaving; add drain: true")
		}
	}
}

// mainNames gives each server's name: the lowest, if it has several.
func mainNames(shards []Shard) map[string]string {
	names := map[string]string{}
	for _, s := range shards {
		server, _ := s.server()
		names[server] = min(cmp.Or(names[server], s.Name), s.Name)
	}
	return names
}

func checkShardCount(found *problems, path string, shards []Shard) {
	if len(shards) == 0 {
		found.add(path, "there is no shard; add a line such as shards: [127.0.0.1:6379]")
	} else if len(onRing(shards)) == 0 {
		found.add(path, "every shard has drain: true, so the keys have nowhere to go")
	}
	if len(shards) > maxShards {
		found.add(path, "has %d shards and the limit is %d", len(shards), maxShards)
	}
}

func (p Pool) checkShards(found *problems, pool string) {
	path := pool + ".shards"
	checkShardCount(found, path, p.Shards)
	names, servers, first := map[string]string{}, map[string]string{}, map[string]Shard{}
	for i, s := range p.Shards {
		at := fmt.Sprintf("%s[%d]", path, i)
		if s.Weight < 1 {
			found.add(at+".weight", "must be at least 1")
		}
		server, err := s.server()
		switch {
		case err != nil && s.Addr != "" && s.Master == "":
			found.add(at+".addr", "%v", err)
		case err != nil:
			found.add(at, "%v", err)
		case s.Master != "" && len(p.Sentinel.Addrs) == 0:
			found.add(at+".master", "needs the Sentinels' addresses; add sentinel: {addrs: [...]} to the pool")
		case server == p.Listen:
			found.add(at+".addr", "%s is where this pool listens; give the address of a server", server)
		case servers[server] != "" && p.Ring.takesAliases() && names[s.Name] == "" && !s.logsInLike(first[server]):
			found.add(at, "%s is also at %s, with other credentials; give both the same", server, found.place(servers[server]))
		case servers[server] != "" && (!p.Ring.takesAliases() || s.Name == first[server].Name):
			found.add(at, "duplicate shard: %s is also at %s; remove one, and use weight for a larger share", server, found.place(servers[server]))
		case names[s.Name] != "":
			found.add(at, "duplicate shard name %q, also at %s; give each shard its own", s.Name, found.place(names[s.Name]))
		default:
			checkName(found, at+".name", s.Name)
			names[s.Name], servers[server], first[server] = at, at, s
		}
	}
	for i, addr := range p.Sentinel.Addrs {
		if _, err := endpoint.Parse(addr); err != nil {
			found.add(fmt.Sprintf("%s.sentinel.addrs[%d]", pool, i), "%v", err)
		}
	}
}
