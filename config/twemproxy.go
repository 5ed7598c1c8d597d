package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ringproxy/ringproxy/ring"
)

// A twemproxyPool is a pool in nutcracker.yml.
type twemproxyPool struct {
	Listen       string   `yaml:"listen"`
	Servers      []string `yaml:"servers"`
	Hash         string   `yaml:"hash"`
	HashTag      string   `yaml:"hash_tag"`
	Distribution string   `yaml:"distribution"`
	Timeout      int      `yaml:"timeout"`
	Redis        bool     `yaml:"redis"`
	RedisAuth    string   `yaml:"redis_auth"`
	RedisDB      int      `yaml:"redis_db"`
	ReusePort    bool     `yaml:"reuseport"`

	AutoEjectHosts     bool `yaml:"auto_eject_hosts"`
	ServerFailureLimit int  `yaml:"server_failure_limit"`
	ServerRetryTimeout int  `yaml:"server_retry_timeout"`
	Backlog            int  `yaml:"backlog"`
	ClientConnections  int  `yaml:"client_connections"`
	ServerConnections  int  `yaml:"server_connections"`
	Preconnect         bool `yaml:"preconnect"`
	TCPKeepalive       bool `yaml:"tcpkeepalive"`
}

// withoutCounterpart says what happens in place of each setting that is not carried over.
var withoutCounterpart = map[string]string{
	"backlog":              "the kernel's limit is used",
	"client_connections":   "twemproxy ignores it too; see limits.clients",
	"server_connections":   "each worker has one link to a shard, which keeps pipelines in order",
	"preconnect":           "links are dialled on first use",
	"tcpkeepalive":         "keep-alive is always on",
	"server_failure_limit": "one failure marks a shard down",
	"server_retry_timeout": "a shard that is down is probed until it answers",
}

// FromTwemproxy converts a nutcracker.yml into the text of a configuration that
// places every key alike. The notes name each setting that has no counterpart or
// behaves differently.
func FromTwemproxy(file string, data []byte) (text []byte, notes []string, err error) {
	err = readPasted(file, toUTF8(data), func(source []byte) (err error) {
		text, notes, err = convert(file, source)
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	return text, notes, nil
}

func convert(file string, source []byte) (text []byte, notes []string, err error) {
	found := &problems{file: file, lines: map[string]int{}}
	var pools map[string]twemproxyPool
	if root := parseYAML(source, found); root != nil {
		(&decoder{found: found, literal: true}).decode(root, reflect.ValueOf(&pools).Elem(), "", "")
	}
	if len(pools) == 0 && len(found.list) == 0 {
		found.add("", "there is no pool in it")
	}
	c := converter{found: found}
	c.write("", "# Converted from twemproxy. Names, weights and ring keep every key where it is.")
	admin := c.top(slices.Collect(maps.Values(pools)))
	c.write("", "pools:")
	byLine := func(a, b string) int { return cmp.Or(found.lines[a]-found.lines[b], strings.Compare(a, b)) }
	for _, name := range slices.SortedFunc(maps.Keys(pools), byLine) {
		c.pool(name, pools[name])
	}
	if err := found.err(); err != nil {
		return nil, nil, err
	}
	if _, err := parse(&problems{file: file, lines: map[string]int{}, origins: c.origins}, c.text); err != nil {
		return nil, nil, errors.New(convertedPath.ReplaceAllStringFunc(err.Error(), twemproxyPath))
	}
	return c.text, append(c.notes, "statistics are at /metrics on "+admin+", in place of twemproxy's port 22222",
		"if twemproxy ran on ARM and keys have bytes above 127, add unsigned_chars: true to each ring"), nil
}

var convertedPath = regexp.MustCompile(`\bpools\.\S+`)

// twemproxyPath turns the path of a converted setting into that of the one it came from.
var twemproxyPath = strings.NewReplacer(
	"pools.", "", ".shards", ".servers", "].addr", "]", "].name", "]", ".ring.vnodes", ".servers", ".ring.", ".", ".ring:", ".servers:", ".socket_mode", ".listen",
).Replace

type converter struct {
	found   *problems
	notes   []string
	text    []byte
	origins []int // the source's line for each of the text's
}

// write adds a line that comes from a setting.
func (c *converter) write(from, line string) {
	c.text, c.origins = append(append(c.text, line...), '\n'), append(c.origins, c.found.line(from))
}

// top writes the settings of the process, and returns the admin port's address.
func (c *converter) top(pools []twemproxyPool) (admin string) {
	if slices.ContainsFunc(pools, func(p twemproxyPool) bool { return p.ReusePort }) {
		c.write("", "reuse_port: true")
	}
	host, usual, _ := net.SplitHostPort(DefaultAdmin)
	port, _ := strconv.Atoi(usual)
	isTaken := func(p twemproxyPool) bool {
		return slices.ContainsFunc(append([]string{p.Listen + ":"}, p.Servers...), func(addr string) bool { return strings.Contains(addr, fmt.Sprint(":", port, ":")) })
	}
	for slices.ContainsFunc(pools, isTaken) {
		port++
	}
	if admin = net.JoinHostPort(host, strconv.Itoa(port)); admin != DefaultAdmin {
		c.write("", "admin: {listen: "+quote(admin)+"}")
	}
	return admin
}

func (c *converter) note(pool, setting, format string, args ...any) {
	c.notes = append(c.notes, pool+": "+setting+": "+fmt.Sprintf(format, args...))
}

// quote writes text so that it is read back as it is.
func quote(text string) string { return strconv.Quote(strings.ReplaceAll(text, "${", "$${")) }

// socketMode follows the last space in a socket's path.
var socketMode = regexp.MustCompile(`^(/.*) ([0-7]+)$`)

func (c *converter) pool(name string, p twemproxyPool) {
	plainName := strings.Join(strings.Fields(name), "_")
	if c.write(name, "  "+strconv.Quote(plainName)+":"); plainName != name {
		c.note(name, "name", "it is now %s, since a pool's name has no spaces", plainName)
	}
	from := name
	add := func(format string, args ...any) { c.write(from, "    "+fmt.Sprintf(format, args...)) }
	add("protocol: %s", map[bool]Protocol{true: Redis, false: Memcached}[p.Redis])
	listen, mode := p.Listen, ""
	if m := socketMode.FindStringSubmatch(listen); m != nil {
		listen, mode = m[1], m[2]
	}
	if from = name + ".listen"; listen == "" {
		c.found.add(from, "is missing")
	}
	if add("listen: %s", quote(bracket(listen))); mode != "" {
		add("socket_mode: %s", quote(mode))
	}
	from = name + ".hash_tag" // of the rest, it alone is left to the check of the converted text
	if p.Timeout > 0 {
		add("timeout: %v", time.Duration(p.Timeout)*time.Millisecond)
		c.note(name, "timeout", "it now bounds a shard's silence, not each request")
	} else {
		c.note(name, "timeout", "twemproxy waited for ever; ringproxy gives up on a shard that is silent for %v", defaultTimeout)
	}
	add("ring: %s", c.ring(name, p))
	password := ""
	if p.Redis && p.RedisAuth != "" {
		password = ", password: " + quote(p.RedisAuth)
		add("users: [{name: default%s}]", password)
	}
	if p.Redis && p.RedisDB > 0 {
		add("db: %d", p.RedisDB)
		c.note(name, "redis_db", "clients start in database %d, and can SELECT another", p.RedisDB)
		if slices.ContainsFunc(p.Servers, func(server string) bool { return strings.HasPrefix(server, "/") }) {
			c.note(name, "redis_db", "twemproxy 0.5 left the keys of servers on unix sockets in database 0; SWAPDB them there first")
		}
	}
	from = name + ".servers"
	add("shards:")
	for i, server := range p.Servers {
		from = fmt.Sprintf("%s.servers[%d]", name, i)
		add("  - {%s%s}", c.shard(from, server), password)
	}
	c.noteDropped(name, p)
}

func (c *converter) noteDropped(name string, p twemproxyPool) {
	if p.AutoEjectHosts {
		c.note(name, "auto_eject_hosts", "not carried over: a dead shard's keys fail and stay put. For a cache see eject_after, which flushes a shard when it returns")
	}
	for _, setting := range slices.Sorted(maps.Keys(withoutCounterpart)) {
		if c.found.lines[name+"."+setting] != 0 {
			c.note(name, setting, "has no counterpart: %s", withoutCounterpart[setting])
		}
	}
}

func (c *converter) ring(name string, p twemproxyPool) string {
	distribution, hash := cmp.Or(p.Distribution, "ketama"), cmp.Or(p.Hash, "fnv1a_64")
	checkChoice(c.found, name+".distribution", distribution, "ketama", "modula", "random")
	checkChoice(c.found, name+".hash", hash, ring.TwemproxyHashes()...)
	if distribution == "random" {
		distribution = "ketama"
		c.note(name, "distribution", "random has no counterpart: each key now has one shard, by ketama")
	}
	return fmt.Sprintf("{distribution: %s, hash: %s, hash_tag: %s}", distribution, hash, quote(cmp.Or(p.HashTag, Off)))
}

// bracket writes a bare IPv6 host as Go wants it.
func bracket(addr string) string {
	if i := strings.LastIndexByte(addr, ':'); i >= 0 && !strings.HasPrefix(addr, "/") && !strings.HasPrefix(addr, "[") {
		return net.JoinHostPort(addr[:i], addr[i+1:])
	}
	return addr
}

// shard reads "host:port:weight name" or "/path:weight name", from the right.
func (c *converter) shard(path, server string) string {
	addr, name := server, ""
	if i := strings.LastIndexByte(server, ' '); i >= 0 {
		addr, name = server[:i], server[i+1:]
	}
	i := strings.LastIndexByte(addr, ':')
	weight, err := strconv.ParseUint(addr[i+1:], 10, 31)
	addr = addr[:max(i, 0)]
	isSocket := strings.HasPrefix(addr, "/")
	if err != nil || weight == 0 || !isSocket && !strings.Contains(addr, ":") {
		c.found.add(path, "must be host:port:weight or /path:weight, with a space and a name after it if it has one")
	}
	switch {
	case name != "":
	case isSocket:
		name = addr + ":"
	default:
		name = strings.TrimSuffix(addr, ":11211")
	}
	text := fmt.Sprintf("name: %s, addr: %s", quote(name), quote(bracket(addr)))
	if weight != 1 {
		text += fmt.Sprint(", weight: ", weight)
	}
	return text
}
