//go:build unix

package e2e

import (
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/localshard"
	"github.com/ringproxy/ringproxy/internal/testenv"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// In a new cluster, these keys are on its three masters.
const inFirst, inSecond, inThird = "bar", "c", "foo"

// A cluster is a real Redis Cluster of three masters, and then their replicas.
type cluster struct {
	t     *testing.T
	nodes []*testenv.Server
}

func startClusterNode(t *testing.T, more ...string) *testenv.Server {
	args, err := localshard.ClusterArgs(t.TempDir())
	testenv.Check(t, err)
	return testenv.StartRedis(t, slices.Concat(args, []string{"--enable-debug-command", "yes"}, more)...)
}

func startCluster(t *testing.T, replicas int, args ...string) *cluster {
	c := &cluster{t: t}
	var nodes []localshard.Node
	for i := range 3 + replicas {
		c.nodes = append(c.nodes, startClusterNode(t, args...))
		nodes = append(nodes, c.node(i))
	}
	testenv.Check(t, localshard.FormCluster(nodes, 3))
	return c
}

func (c *cluster) node(i int) localshard.Node { return localshard.Plain(c.nodes[i].Addr) }
func (c *cluster) id(i int) string            { return c.node(i)("CLUSTER", "MYID") }
func (c *cluster) dial(i int) *testenv.Conn   { return testenv.Dial(c.t, c.nodes[i].Addr) }

// setting names only one node.
func (c *cluster) setting() string { return fmt.Sprintf("cluster: [%q]", c.nodes[0].Addr) }

func (c *cluster) config(settings ...string) string {
	return strings.TrimSuffix(configText(nil, append(settings, c.setting())...), "    shards:\n")
}

func (c *cluster) front(settings ...string) *fixture {
	f := startFrom(c.t, c.config(settings...))
	f.shards = c.nodes
	return f
}

// add joins a master with no slots, and returns its index.
func (c *cluster) add() int {
	c.nodes = append(c.nodes, startClusterNode(c.t))
	last := len(c.nodes) - 1
	for i := range last {
		c.node(i)(localshard.Meeting(c.node(last))...)
	}
	testenv.Eventually(c.t, "the node has joined", func() bool {
		return strings.Contains(c.node(last)("CLUSTER", "INFO"), "cluster_state:ok") && c.cli("check") == nil
	})
	return last
}

func (c *cluster) cli(verb string, args ...string) error {
	testenv.Need(c.t, "redis-cli")
	out, err := exec.CommandContext(c.t.Context(), "redis-cli", append([]string{"--cluster", verb, c.nodes[1].Addr}, args...)...).CombinedOutput()
	if err != nil {
		return fmt.Errorf("%w: %s", err, out[max(len(out)-1000, 0):])
	}
	return nil
}

func (c *cluster) reshard(from, to, slots int) {
	testenv.Eventually(c.t, "the nodes agree", func() bool { return c.cli("check") == nil })
	testenv.Check(c.t, c.cli("reshard", "--cluster-from", c.id(from), "--cluster-to", c.id(to), "--cluster-slots", fmt.Sprint(slots), "--cluster-yes"))
}

// A handover is one slot on its way between two masters, a step at a time.
type handover struct {
	*cluster
	slot     string
	from, to int
}

func (c *cluster) open(key string, from, to int) handover {
	h := handover{c, fmt.Sprint(topology.SlotOf([]byte(key))), from, to}
	equal(c.t, "opening a slot", c.node(to)("CLUSTER", "SETSLOT", h.slot, "IMPORTING", c.id(from))+c.node(from)("CLUSTER", "SETSLOT", h.slot, "MIGRATING", c.id(to)), "OKOK")
	return h
}

func (h handover) move(keys ...string) {
	words := append([]string{"MIGRATE", "127.0.0.1", portOf(h.nodes[h.to].Addr), `""`, "0", "20000", "KEYS"}, keys...)
	if reply := h.node(h.from)(words...); reply != "OK" && reply != "NOKEY" {
		h.t.Fatalf("MIGRATE gives %s", reply)
	}
}

func (h handover) finish() {
	c := h.dial(h.from)
	defer c.Close()
	for key := range c.Do("CLUSTER", "GETKEYSINSLOT", h.slot, "1000").All() {
		h.move(key.String())
	}
	for _, i := range []int{h.to, h.from} {
		equal(h.t, "closing a slot", h.node(i)("CLUSTER", "SETSLOT", h.slot, "NODE", h.id(h.to)), "OK")
	}
}

// kill catches a master between two commands, when its replica has been sent all that it has answered.
// At another moment Redis itself could lose a write.
func (c *cluster) kill(i int) {
	c.dial(i).Send("DEBUG SLEEP 100")
	probe := c.dial(i)
	for isAwake := true; isAwake; {
		probe.Send("PING")
		testenv.Check(c.t, probe.SetReadDeadline(time.Now().Add(300*time.Millisecond)))
		_, err := probe.Read(make([]byte, 16))
		isAwake = err == nil
	}
	c.nodes[i].Kill()
}
