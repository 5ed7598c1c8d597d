//go:build unix

package e2e

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/fleet"
	"github.com/ringproxy/ringproxy/internal/localshard"
	"github.com/ringproxy/ringproxy/internal/metrics/export"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

// startEtcd also returns the setting that makes a proxy use it.
func startEtcd(t *testing.T) (*localshard.Process, string) {
	etcd := testenv.StartEtcd(t, "http")
	return etcd.Process, "/etcd: {endpoints: ['" + etcd.Addr + "'], lease: 2s}"
}

func startFleet(t *testing.T, size int, shards []string, settings ...string) (nodes []*node) {
	if testing.Short() {
		t.Skip("it waits for leases")
	}
	for range size {
		nodes = append(nodes, startNode(t, shards, settings...))
		nodes[len(nodes)-1].awaitReady(true)
	}
	return nodes
}

func TestAFleetMigratesThoughOneProxyDiesAndOneIsPaused(t *testing.T) {
	t.Parallel()
	_, etcd := startEtcd(t)
	shards := startDigestible(t, 4)
	three, four := addrsOf(shards[:3]), addrsOf(shards)
	nodes := startFleet(t, 3, three, etcd)
	data, plan := newDataset(t, nodes[0].addr, shards), migrateFrom(three, "keys_per_second: 100")
	loadNodes(t, nodes, func() {
		nodes[0].reload(four, plan)
		time.Sleep(time.Second)
		nodes[1].reload(four, plan)
		time.Sleep(3 * time.Second) // in which the two would have begun
		equal(t, "the phase while one has the old file", nodes[0].status().Migration.Phase, export.Waiting)
		testenv.Dial(t, four[3]).Want("DBSIZE", ":0")
		testenv.Eventually(t, "each says whom it waits for", func() bool {
			return strings.Contains(nodes[0].status().Problem, fmt.Sprint("(pid ", nodes[2].PID())) && strings.Contains(nodes[2].status().Problem, "file lacks")
		})

		testenv.Check(t, nodes[2].Signal(syscall.SIGSTOP))
		nodes[0].awaitSweep(30)
		testenv.Check(t, nodes[2].Signal(syscall.SIGCONT))
		testenv.Eventually(t, "the third knows that it is outdated", func() bool { return strings.Contains(nodes[2].status().Problem, "serves no key") })
		testenv.Dial(t, nodes[2].addr).Want("GET d0", "-SHARDDOWN...")
		nodes[2].reload(four, plan)
		nodes[2].awaitReady(true)

		sweeper := slices.IndexFunc(nodes, func(n *node) bool { return strings.Contains(n.Output(), "this proxy sweeps") })
		nodes[sweeper].Kill()
		nodes[1-sweeper].awaitPhase(export.Done)
		nodes[2].awaitPhase(export.Done)
		nodes[2].reload(four)
	})
	data.check(t, layoutOf(t, four))

	late := startNode(t, three, etcd)
	testenv.Eventually(t, "a proxy with the old file says so", func() bool { return strings.Contains(late.status().Problem, "serves no key") })
	testenv.Dial(t, late.addr).Want("GET d0", "-SHARDDOWN...")
}

// The target is paused so that one proxy's move is under way when the other's flush comes.
// Without the lock the target would be flushed first, and then be sent the keys.
func TestNoKeyInFlightAtAnotherProxySurvivesAFlush(t *testing.T) {
	t.Parallel()
	_, etcd := startEtcd(t)
	shards := startShards(t, 2)
	two := addrsOf(shards)
	nodes, keys := startFleet(t, 2, []string{"", two[1]}, etcd), keysThatMove(t, two, 200)
	nodes[0].dial().Want("MSET "+strings.Join(keys, " 1 ")+" 1", "+OK")
	for _, n := range nodes {
		n.reload(two[:1], migrateFrom([]string{"", two[1]}, crawling))
	}
	nodes[0].awaitSweep(1)
	source, target, reader := testenv.Dial(t, two[1]), testenv.Dial(t, two[0]), nodes[0].dial()
	source.Want("SELECT 15", "+OK")
	reader.Want("GET "+keys[0], "$1 1") // the first move of all would wait without the lock
	target.Want("CLIENT PAUSE 2000 WRITE", "+OK")
	reader.Send("MGET " + strings.Join(keys, " "))
	testenv.Eventually(t, "the move waits with the lock", func() bool { return source.Do("EXISTS", "ringproxy:migration:lock").String() == "1" })
	flusher, tries := nodes[1].dial(), func() string { return source.Do("INFO", "commandstats").String() }
	flusher.Send("FLUSHALL")
	evals := regexp.MustCompile(`cmdstat_eval:calls=(\d+)`)
	before := evals.FindString(tries())
	testenv.Eventually(t, "the flush asks for it", func() bool { return evals.FindString(tries()) != before })
	equal(t, "a flush while keys are in flight", strings.Contains(tries(), "cmdstat_flushall"), false)
	target.Want("CLIENT UNPAUSE", "+OK")
	flusher.Expect("+OK")
	reader.Expect("*200 ...")
	for _, addr := range two {
		testenv.Dial(t, addr).Want("DBSIZE", ":0")
	}
}

func TestAFleetRollsBackAndOutlastsEtcdWithoutAnError(t *testing.T) {
	t.Parallel()
	server, etcd := startEtcd(t)
	shards := startDigestible(t, 4)
	three, four := addrsOf(shards[:3]), addrsOf(shards)
	nodes := startFleet(t, 3, three, etcd)
	data := newDataset(t, nodes[0].addr, shards)
	equal(t, "errors", loadNodes(t, nodes, func() {
		testenv.Check(t, server.Signal(syscall.SIGSTOP))
		time.Sleep(4 * time.Second) // two leases
		testenv.Check(t, server.Signal(syscall.SIGCONT))
		for _, n := range nodes {
			n.reload(four, migrateFrom(three, "keys_per_second: 20"))
		}
		nodes[0].awaitSweep(5)
		for _, n := range nodes {
			n.reload(three, migrateFrom(four))
		}
		for _, n := range nodes {
			n.awaitPhase(export.Done)
		}
	}), 0)
	data.check(t, layoutOf(t, three))
}

func TestAMemcachedFleetMigratesThroughAnEtcdWithTLSAndAUser(t *testing.T) {
	t.Parallel()
	id := newIdentity(t)
	addr := testenv.StartEtcd(t, "https", "--cert-file", id.cert, "--key-file", id.key, "--bcrypt-cost", "4").Addr
	client, err := fleet.Connect(config.Etcd{Endpoints: []string{addr}, Lease: testenv.Patience, TLS: config.ClientTLS{CAFile: id.cert}})
	testenv.Check(t, err)
	defer func() { testenv.Check(t, client.Close()) }()
	_, added := client.UserAdd(t.Context(), "root", "s3cr3t")
	_, made := client.RoleAdd(t.Context(), "root")
	_, granted := client.UserGrantRole(t.Context(), "root", "root")
	_, enabled := client.AuthEnable(t.Context())
	testenv.Check(t, errors.Join(added, made, granted, enabled))
	etcd := func(password string) string {
		return fmt.Sprintf("/etcd: {endpoints: [%q], lease: 2s, user: root, password: %s, tls: {ca_file: %q}}", addr, password, id.cert)
	}

	two := []string{testenv.StartMemcached(t).Addr, testenv.StartMemcached(t).Addr}
	status, _, complaint := runBinary(t, "", "-c", writeFile(t, configText(two, memcached, etcd("wr0ng"))))
	equal(t, "a refusal that keeps the password to itself", status == 1 && !strings.Contains(complaint, "wr0ng"), true)
	contains(t, complaint, "etcd: ", "authentication failed")

	nodes, keys := startFleet(t, 2, two[:1], memcached, etcd("s3cr3t")), keysThatMove(t, two, 100)
	for _, key := range keys {
		equal(t, "set", exchange(t, nodes[0].addr, "set "+key+" 0 0 1|0"), "STORED")
	}
	rounds := make([]int, len(nodes))
	during(t, len(nodes), func(t *testing.T, id int) func(int) {
		return func(i int) {
			rounds[id]++
			_, err := strconv.Atoi(exchange(t, nodes[id].addr, "incr "+keys[i%50]+" 1"))
			testenv.Check(t, err)
			time.Sleep(5 * time.Millisecond)
		}
	}, func() {
		for _, n := range nodes {
			n.reload(two, migrateFrom(two[:1], "keys_per_second: 100"))
		}
		for _, n := range nodes {
			n.awaitPhase(export.Done)
		}
	})
	sum := 0
	for _, key := range keys {
		n, err := strconv.Atoi(exchange(t, two[1], "incr "+key+" 0"))
		testenv.Check(t, err)
		sum += n
		equal(t, "an old copy", exchange(t, two[0], "mg "+key), "EN")
	}
	equal(t, "increments", sum, rounds[0]+rounds[1])
}

func TestAProxyThatIsUnsureServesNothingWhateverFileItIsGiven(t *testing.T) {
	t.Parallel()
	server, etcd := startEtcd(t)
	two := addrsOf(startShards(t, 2))
	n, key := startFleet(t, 1, two[:1], etcd)[0], keysThatMove(t, two, 1)[0]
	n.dial().Want("SET "+key+" 1", "+OK")
	testenv.Check(t, errors.Join(server.Signal(syscall.SIGSTOP), n.Signal(syscall.SIGSTOP)))
	time.Sleep(2 * time.Second) // a lease
	testenv.Check(t, n.Signal(syscall.SIGCONT))
	n.awaitReady(false)
	n.reload(two)
	testenv.Check(t, server.Signal(syscall.SIGCONT))
	testenv.Eventually(t, "it knows that it is outdated", func() bool {
		n.dial().Want("GET "+key, "-SHARDDOWN...")
		return strings.Contains(n.status().Problem, "serves no key")
	})
	n.reload(two[:1])
	n.awaitReady(true)
	n.dial().Want("GET "+key, "$1 1")
}
