package topology

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/endpoint"
)

// settleTime is how long after a slot has moved the next is expected to.
const settleTime = 5 * time.Second

// ErrNoSlots is why a Cluster is down until a node has answered.
var ErrNoSlots = errors.New("no node has told the Cluster's slots yet")

// A Cluster is a Redis Cluster. To a file and to a migration it is one shard, whose name stays
// whatever becomes of its nodes. Clients are routed by Layout.WithNodes. Any goroutine may use it.
type Cluster struct {
	// Whole is that one shard. It is up while its nodes tell their slots, and a Doubt of it asks them again.
	Whole *Shard
	// Refreshes counts the times that they have been asked.
	Refreshes atomic.Uint64

	readsReplicas bool
	seeds         atomic.Pointer[[]string]
	aliases       atomic.Pointer[[]string] // a reload's seeds, which have led to these nodes
	slots         atomic.Pointer[SlotMap]
	freshAsOf     atomic.Pointer[time.Time]
	updating      sync.Mutex
}

// A ClusterState is what a Cluster's nodes say of it. It is immutable.
type ClusterState struct {
	// Masters are those that have slots or are being given one, sorted by address.
	Masters []Master
	// Owners has each slot's index among the masters.
	Owners *[Slots]uint16
	// Open has the slots whose keys are on their way between two masters, sorted.
	Open []int
	// Addresses has every node's, by its id.
	Addresses map[string]string
}

// A Master is one node of a ClusterState.
type Master struct {
	ID, Address string
	Epoch       int64
	// Replicas has the addresses of those that have not failed.
	Replicas []string
}

// Digest differs once a slot has moved or is moving, even if it has moved back.
func (s *ClusterState) Digest() uint64 {
	text := fmt.Append(nil, s.Open)
	for _, m := range s.Masters {
		text = fmt.Appendf(text, "%s %s %d ", m.ID, m.Address, m.Epoch)
	}
	for _, owner := range s.Owners {
		text = append(text, byte(owner), byte(owner>>8))
	}
	return xxhash.Sum64(text)
}

// A SlotMap is a ClusterState with a shard for each master. It is immutable.
type SlotMap struct {
	// State is nil until a node has answered. The only node is then the whole Cluster, which is down.
	State  *ClusterState
	Digest uint64
	Nodes  []*Shard

	owners  *[Slots]uint16
	changed time.Time
}

func newCluster(pool config.Pool, whole *Shard) *Cluster {
	c := &Cluster{Whole: whole, readsReplicas: pool.ReplicaReads}
	c.seeds.Store(new(seedsOf(pool)))
	c.slots.Store(&SlotMap{Nodes: []*Shard{whole}, owners: new([Slots]uint16)})
	c.freshAsOf.Store(new(time.Time))
	c.aliases.Store(new([]string))
	whole.Probed(ErrNoSlots)
	return c
}

func seedsOf(pool config.Pool) (addresses []string) {
	for _, seed := range pool.Cluster {
		e, _ := endpoint.Parse(seed.Addr) // the configuration has been checked
		addresses = append(addresses, e.Address)
	}
	return addresses
}

// Seeds returns the addresses that the file gives.
func (c *Cluster) Seeds() []string { return *c.seeds.Load() }

// Map returns the newest.
func (c *Cluster) Map() *SlotMap { return c.slots.Load() }

// isLike reports whether a reload's Cluster is this one.
func (c *Cluster) isLike(next *Cluster) bool {
	known := slices.Concat(c.Seeds(), *c.aliases.Load())
	if state := c.Map().State; state != nil {
		for _, address := range state.Addresses {
			known = append(known, address)
		}
	}
	return c.readsReplicas == next.readsReplicas && slices.ContainsFunc(next.Seeds(), func(seed string) bool { return slices.Contains(known, seed) })
}

// SharesNodesWith is for two Clusters whose nodes have answered.
func (c *Cluster) SharesNodesWith(other *Cluster) bool {
	return slices.ContainsFunc(c.Map().State.Masters, func(m Master) bool { return other.Map().State.Addresses[m.ID] != "" })
}

// Recognise takes a reload's seeds for its own, and reports whether that makes the reload's Cluster this one.
func (c *Cluster) Recognise(next *Cluster) bool {
	c.aliases.Store(new(next.Seeds()))
	return next.Whole.sameServer(c.Whole)
}

// TargetAt returns how to connect to a node.
func (c *Cluster) TargetAt(address string) Target {
	t := c.Whole.Target()
	t.Address, t.dialled = address, nil
	return t
}

// NewNode returns a shard for a master, which is in no map.
func (c *Cluster) NewNode(address string) *Shard {
	node := buildShard(address, address, c.TargetAt(address))
	node.Cluster, node.doubted = c, c.Whole.doubted
	if c.readsReplicas {
		node.addReplica(c.TargetAt(""))
	}
	return node
}

// Update takes up a state, and reports whether clients need a new layout for it.
func (c *Cluster) Update(state *ClusterState) (hasChanged bool) {
	c.updating.Lock()
	defer c.updating.Unlock()
	old := c.Map()
	next := &SlotMap{State: state, Digest: state.Digest(), owners: state.Owners, changed: old.changed}
	if hasChanged = next.Digest != old.Digest; hasChanged && old.State != nil {
		next.changed = time.Now()
	}
	hasLostOne := old.State != nil && slices.ContainsFunc(old.Nodes, func(node *Shard) bool {
		return !slices.ContainsFunc(state.Masters, func(m Master) bool { return m.Address == node.Name })
	})
	standbys := 0
	for _, m := range state.Masters {
		node := old.NodeAt(m.Address)
		if node == nil {
			if node = c.NewNode(m.Address); hasLostOne { // it may have taken over, with older data
				node.servers.Store(&servers{changed: next.changed})
			}
		}
		next.Nodes, standbys = append(next.Nodes, node), standbys+len(m.Replicas)
	}
	c.Whole.Standbys.Store(int64(standbys))
	c.slots.Store(next)
	return hasChanged
}

// NoteFresh is told when a refresh began, once workers route by what it found.
func (c *Cluster) NoteFresh(began time.Time) {
	c.Refreshes.Add(1)
	c.freshAsOf.Store(&began)
}

// IsFreshAsOf reports whether the nodes have been asked since a time. If not, it has them asked.
func (c *Cluster) IsFreshAsOf(t time.Time) bool {
	isFresh := !c.freshAsOf.Load().Before(t)
	if !isFresh {
		c.Whole.Doubt()
	}
	return isFresh
}

// NodeAt returns the master with an address, or nil.
func (m *SlotMap) NodeAt(address string) *Shard {
	if i, ok := slices.BinarySearchFunc(m.Nodes, address, func(s *Shard, address string) int { return strings.Compare(s.Name, address) }); ok && m.State != nil {
		return m.Nodes[i]
	}
	return nil
}

// Owner returns the master that has a slot.
func (m *SlotMap) Owner(slot int) *Shard { return m.Nodes[m.owners[slot]] }

// SlotsOf returns a master's slots, in order.
func (m *SlotMap) SlotsOf(node *Shard) (slots []int) {
	for slot := 0; slot < Slots && m.State != nil; slot++ {
		if m.Owner(slot) == node {
			slots = append(slots, slot)
		}
	}
	return slots
}

// IsResharding reports whether keys may be moving between the masters.
func (m *SlotMap) IsResharding() bool {
	return m.State != nil && (len(m.State.Open) > 0 || !m.changed.IsZero() && time.Since(m.changed) < settleTime)
}

// DownFor returns the longest that any master has been known not to answer.
func (m *SlotMap) DownFor() (longest time.Duration) {
	for _, node := range m.Nodes {
		longest = max(longest, node.DownFor())
	}
	return longest
}

// SlotRanges writes slots that are in order as Redis does: 0-99,512.
func SlotRanges(slots []int) string {
	var ranges []string
	for first, i := 0, 1; i <= len(slots); i++ {
		switch {
		case i < len(slots) && slots[i] == slots[i-1]+1:
			continue
		case i-1 == first:
			ranges = append(ranges, fmt.Sprint(slots[first]))
		default:
			ranges = append(ranges, fmt.Sprint(slots[first], "-", slots[i-1]))
		}
		first = i
	}
	return strings.Join(ranges, ",")
}
