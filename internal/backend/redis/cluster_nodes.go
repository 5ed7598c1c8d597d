package redis

import (
	"cmp"
	"errors"
	"maps"
	"net"
	"slices"
	"strconv"
	"strings"

	"github.com/ringproxy/ringproxy/internal/topology"
)

var errBadNodes = errors.New("its reply to CLUSTER NODES cannot be read")

// A nodeLine is what one node says of one node, in CLUSTER NODES.
type nodeLine struct {
	id, masterID         string
	ip, hostname, port   string
	epoch                int64
	isOwn, isMaster      bool
	hasFailed, isMissing bool // the second has no address yet, or none any more
	ranges               [][2]int
	// open has the slots that it is giving or being given, each with the other node's id.
	open map[int]string
}

// A view is all that one node says.
type view struct {
	host  string // by which it was reached
	lines []nodeLine
}

func parseNodes(text string) (lines []nodeLine, err error) {
	for line := range strings.Lines(text) {
		fields := strings.Fields(line)
		if len(fields) < 8 {
			return nil, errBadNodes
		}
		n := nodeLine{id: fields[0], masterID: fields[3], open: map[int]string{}}
		names := strings.Split(fields[1], ",") // ip:port@bus, a hostname, and then name=value
		address, _, _ := strings.Cut(names[0], "@")
		colon := strings.LastIndexByte(address, ':')
		if n.epoch, err = strconv.ParseInt(fields[6], 10, 64); err != nil || colon < 0 {
			return nil, errBadNodes
		}
		if n.ip, n.port = strings.Trim(address[:colon], "[]"), address[colon+1:]; len(names) > 1 {
			n.hostname = names[1]
		}
		has := func(flag string) bool { return slices.Contains(strings.Split(fields[2], ","), flag) }
		n.isOwn, n.isMaster, n.hasFailed = has("myself"), has("master"), has("fail")
		n.isMissing = has("noaddr") || has("handshake") || n.port == "0"
		for _, slots := range fields[8:] {
			if !n.addSlots(slots) {
				return nil, errBadNodes
			}
		}
		lines = append(lines, n)
	}
	return lines, nil
}

// addSlots reads 5, 5-9, [5->-id] or [5-<-id].
func (n *nodeLine) addSlots(text string) bool {
	text, isOpen := strings.CutPrefix(text, "[")
	first, rest, hasRest := strings.Cut(text, "-")
	last := first
	if hasRest && !isOpen {
		last = rest
	}
	from, errFrom := strconv.Atoi(first)
	to, errTo := strconv.Atoi(last)
	switch {
	case errFrom != nil || errTo != nil || from > to || to >= topology.Slots:
		return false
	case isOpen:
		n.open[from] = strings.Trim(rest, "<>-]")
	default:
		n.ranges = append(n.ranges, [2]int{from, to})
	}
	return true
}

func (v view) hasSlots() bool {
	return slices.ContainsFunc(v.lines, func(n nodeLine) bool { return n.ranges != nil })
}

// knowsAnyOf tells a node of one Cluster from a stranger that has taken a node's address.
func (v view) knowsAnyOf(ids map[string]string) bool {
	return slices.ContainsFunc(v.lines, func(n nodeLine) bool { return n.ranges != nil && ids[n.id] != "" })
}

// An endpointStyle is how a Cluster wants its nodes reached, which is also how MOVED names them.
type endpointStyle uint8

const (
	byIP endpointStyle = iota
	byHostname
	bySameHost // as the node that was asked
)

func (n nodeLine) address(v view, style endpointStyle) string {
	host := n.ip
	if style == byHostname {
		host = cmp.Or(n.hostname, host)
	}
	if style == bySameHost || host == "" {
		host = v.host
	}
	return net.JoinHostPort(host, n.port)
}

// A claim is a line, with the address that it gives.
type claim struct {
	nodeLine
	address string
}

// weigh puts the claims that count most last. News of a failover or a moved slot spreads slowly, and
// always comes with a higher epoch.
func weigh(a, b claim) int {
	rank := func(is bool) int { return map[bool]int{true: 1}[is] }
	return cmp.Or(cmp.Compare(a.epoch, b.epoch), rank(a.isOwn)-rank(b.isOwn), rank(b.hasFailed)-rank(a.hasFailed), strings.Compare(a.id, b.id))
}

// claimsOf returns every line, and each node's own or else the best that others have, both in order of weight.
func claimsOf(views []view, style endpointStyle) (all, best []claim) {
	for _, v := range views {
		for _, n := range v.lines {
			if !n.isMissing {
				all = append(all, claim{n, n.address(v, style)})
			}
		}
	}
	slices.SortStableFunc(all, weigh)
	byID := map[string]claim{}
	for _, c := range all {
		if !byID[c.id].isOwn {
			byID[c.id] = c
		}
	}
	return all, slices.SortedFunc(maps.Values(byID), weigh)
}

// stateOf makes one state of the views, or nil if they have no master. A slot that has none is counted,
// and given to the first.
func stateOf(views []view, style endpointStyle) (state *topology.ClusterState, unserved int) {
	all, best := claimsOf(views, style)
	state = &topology.ClusterState{Addresses: map[string]string{}, Owners: new([topology.Slots]uint16)}
	atAddress := map[string]claim{} // a node that was replaced can still be listed at its successor's
	for _, c := range best {
		if old, ok := atAddress[c.address]; !ok || old.hasFailed || !c.hasFailed && !old.isOwn {
			atAddress[c.address] = c
		}
	}
	for _, c := range atAddress {
		state.Addresses[c.id] = c.address
	}
	owners := make([]string, topology.Slots)
	isUsed := map[string]bool{}
	for _, c := range slices.Concat(all, best) { // the first lot covers a slot that changed hands between two answers
		if address := state.Addresses[c.id]; address != "" && c.isMaster && atAddress[address].isMaster {
			for _, r := range c.ranges {
				for slot := r[0]; slot <= r[1]; slot++ {
					owners[slot] = address
				}
			}
			for slot, other := range c.open {
				state.Open, isUsed[address], isUsed[state.Addresses[other]] = append(state.Open, slot), true, true
			}
		}
	}
	slices.Sort(state.Open)
	state.Open = slices.Compact(state.Open)
	for _, address := range slices.Compact(slices.Clone(owners)) {
		isUsed[address] = true
	}
	index := map[string]uint16{}
	for _, address := range slices.Sorted(maps.Keys(isUsed)) {
		if c := atAddress[address]; c.isMaster && len(index) < topology.Slots {
			index[address] = uint16(len(state.Masters))
			state.Masters = append(state.Masters, topology.Master{ID: c.id, Address: address, Epoch: c.epoch, Replicas: replicasOf(c.id, atAddress)})
		}
	}
	for slot, address := range owners {
		if state.Owners[slot] = index[address]; address == "" {
			unserved++
		}
	}
	if state.Masters == nil {
		return nil, unserved
	}
	return state, unserved
}

func replicasOf(id string, atAddress map[string]claim) (addresses []string) {
	for address, c := range atAddress {
		if c.masterID == id && !c.isMaster && !c.hasFailed {
			addresses = append(addresses, address)
		}
	}
	slices.Sort(addresses)
	return addresses
}
