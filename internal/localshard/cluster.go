package localshard

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"time"
)

const slots = 16384

// ClusterArgs are a Cluster node's arguments for Redis. Each node needs a folder of its own.
func ClusterArgs(dir string) ([]string, error) {
	bus, err := FreeAddr()
	_, port, _ := net.SplitHostPort(bus)
	return []string{"--dir", dir, "--cluster-enabled", "yes", "--cluster-port", port, "--repl-diskless-sync-delay", "0"}, err
}

// A Node runs a command on a Cluster's node, and returns the text of its reply or its error.
type Node func(words ...string) string

// Plain is a node that needs no login.
func Plain(addr string) Node {
	return func(words ...string) string {
		conn, err := new(net.Dialer).DialContext(context.Background(), "tcp", addr)
		if err != nil {
			return err.Error()
		}
		defer conn.Close()
		_, _ = fmt.Fprintf(conn, "%s\r\nQUIT\r\n", strings.Join(words, " ")) // the read fails too
		in := bufio.NewReader(conn)
		line, _ := in.ReadString('\n')
		if !strings.HasPrefix(line, "$") {
			return strings.TrimSpace(strings.TrimLeft(line, "+-:"))
		}
		text, _ := io.ReadAll(in)
		return strings.TrimSuffix(string(text), "\r\n+OK\r\n")
	}
}

// FormCluster shares the slots among the first few nodes, and makes the rest their replicas in turn.
func FormCluster(nodes []Node, masters int) error {
	var problems []error
	await := func(node Node, want string, words ...string) {
		reply := node(words...)
		for deadline := time.Now().Add(2 * startTimeout); problems == nil && !strings.Contains(reply, want); reply = node(words...) {
			if time.Sleep(20 * time.Millisecond); time.Now().After(deadline) {
				problems = append(problems, fmt.Errorf("a node answers %s with %q", words, reply))
			}
		}
	}
	for i, node := range nodes {
		await(node, "OK", "CLUSTER", "SET-CONFIG-EPOCH", strconv.Itoa(i+1))
		if i < masters {
			await(node, "OK", "CLUSTER", "ADDSLOTSRANGE", strconv.Itoa(i*slots/masters), strconv.Itoa((i+1)*slots/masters-1))
		}
	}
	for i, node := range nodes {
		for _, other := range nodes[:i] {
			await(other, "OK", Meeting(node)...)
		}
	}
	for i, replica := range nodes[masters:] {
		await(replica, "OK", "CLUSTER", "REPLICATE", nodes[i%masters]("CLUSTER", "MYID"))
	}
	for i, node := range nodes {
		await(node, "cluster_state:ok", "CLUSTER", "INFO")
		for j := masters; j < len(nodes); j++ {
			await(node, "slave "+nodes[j%masters]("CLUSTER", "MYID"), "CLUSTER", "NODES")
		}
		if i >= masters {
			await(node, "master_link_status:up", "INFO", "replication")
		}
	}
	return errors.Join(problems...)
}

// Meeting returns the command that introduces a node to another.
func Meeting(node Node) []string {
	var port, bus int
	for line := range strings.Lines(node("CLUSTER", "NODES")) {
		if _, ports, _ := strings.Cut(line, ":"); strings.Contains(line, "myself") {
			_, _ = fmt.Sscanf(ports, "%d@%d", &port, &bus) // the other node refuses what is missing
		}
	}
	return []string{"CLUSTER", "MEET", "127.0.0.1", strconv.Itoa(port), strconv.Itoa(bus)}
}
