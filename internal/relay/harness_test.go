package relay

import (
	"bufio"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/loop"
	"github.com/ringproxy/ringproxy/internal/testenv"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A rig is a pool of two workers that speaks lineProtocol. The test plays its shards.
type rig struct {
	t        *testing.T
	pool     *Pool
	budget   *Budget
	layout   *topology.Layout
	listener net.Listener
	links    map[string]chan *peer // by shard, as they are dialled
}

// A peer is the test's end of a client's connection, or of a link.
type peer struct {
	t *testing.T
	net.Conn
	lines *bufio.Reader
}

func newLayout(t *testing.T, shards string, previous *topology.Layout, settings ...string) *topology.Layout {
	listed := ""
	for _, name := range shards {
		listed += fmt.Sprintf("{name: %c, addr: '%[1]c:1'},", name)
	}
	cfg, err := config.Parse("f", []byte("pools: {p: {listen: ':1', shards: ["+listed+"], "+strings.Join(settings, ", ")+"}}"))
	testenv.Check(t, err)
	layout, err := topology.NewLayout(cfg.Pools["p"], previous)
	testenv.Check(t, err)
	return layout
}

// A fixedBalancer keeps clients on the first worker, or sends them round all.
type fixedBalancer struct{ isRestless bool }

func (b fixedBalancer) Choose(_ time.Duration, current, _, workers int) int {
	if b.isRestless {
		return (current + 1) % workers
	}
	return 0
}

// start has the shards a and b.
func start(t *testing.T, settings ...string) *rig { return startWith(t, fixedBalancer{}, settings...) }

func startWith(t *testing.T, balancer Balancer, settings ...string) *rig {
	r := &rig{t: t, budget: NewBudget(), layout: newLayout(t, "ab", nil, settings...), links: map[string]chan *peer{}}
	for _, name := range []string{"a", "b", "c"} {
		r.links[name] = make(chan *peer, 16)
	}
	var loops []*loop.Loop
	var running sync.WaitGroup
	for range 2 {
		l, err := loop.New(loop.Native)
		testenv.Check(t, err)
		loops = append(loops, l)
		running.Go(l.Run)
	}
	r.budget.Set(10, 20, 1<<30)
	r.pool = NewPool(PoolOptions{
		Loops: loops, Layout: r.layout, Budget: r.budget, Dialer: r, Balancer: balancer, Log: slog.New(slog.DiscardHandler),
		NewProtocol: func(*Worker) Protocol { return lineProtocol{} },
	})
	var err error
	r.listener, err = new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	testenv.Check(t, err)
	t.Cleanup(func() {
		_ = r.listener.Close()
		r.pool.Drain(t.Context()) // which has ended
		r.pool.Close()
		for _, l := range loops {
			l.Post(l.Stop)
		}
		running.Wait()
	})
	return r
}

func (r *rig) newPeer(nc net.Conn) *peer {
	_ = nc.SetDeadline(time.Now().Add(testenv.Patience))
	return &peer{r.t, nc, bufio.NewReader(nc)}
}

// Dial implements Dialer. Each shard's address starts with its name.
func (r *rig) Dial(target topology.Target, _ time.Duration, done func(loop.RawConn, error)) {
	ours, theirs := net.Pipe()
	r.links[target.Address[:1]] <- r.newPeer(theirs)
	done(loop.NewRawConn(ours), nil)
}

// dialled returns the next link to a shard, before its handshake.
func (r *rig) dialled(shard string) *peer {
	r.t.Helper()
	select {
	case link := <-r.links[shard]:
		return link
	case <-time.After(testenv.Patience):
		r.t.Fatalf("shard %s has not been dialled", shard)
		return nil
	}
}

func (r *rig) link(shard string) *peer {
	r.t.Helper()
	link := r.dialled(shard)
	link.answer("hello", "ok")
	return link
}

func (r *rig) client() *peer {
	ours, err := new(net.Dialer).DialContext(r.t.Context(), "tcp", r.listener.Addr().String())
	testenv.Check(r.t, err)
	r.t.Cleanup(func() { _ = ours.Close() })
	theirs, err := r.listener.Accept()
	if err != nil || !r.budget.Admit() {
		r.t.Fatal("no client: ", err)
	}
	r.pool.Accept(loop.NewRawConn(theirs))
	return r.newPeer(ours)
}

// letTurn returns once the first worker has gone round so often, and has done all that it could.
func (r *rig) letTurn(turns int) {
	c := r.client()
	for range turns {
		c.ask("echo x", "x")
	}
	_ = c.Close()
}

func (p *peer) send(lines ...string) {
	p.t.Helper()
	_, err := p.Write([]byte(strings.Join(lines, "\n") + "\n"))
	testenv.Check(p.t, err)
}

func (p *peer) next() string {
	p.t.Helper()
	line, err := p.lines.ReadString('\n')
	testenv.Check(p.t, err)
	return strings.TrimSuffix(line, "\n")
}

// expect takes "..." at the end of a line for any rest.
func (p *peer) expect(lines ...string) {
	p.t.Helper()
	for _, want := range lines {
		got := p.next()
		if start, isCut := strings.CutSuffix(want, "..."); got != want && (!isCut || !strings.HasPrefix(got, start)) {
			p.t.Fatalf("got %.200q, want %.200q", got, want)
		}
	}
}

func (p *peer) ask(request, reply string) {
	p.t.Helper()
	p.send(request)
	p.expect(reply)
}

func (p *peer) answer(request, reply string) {
	p.t.Helper()
	p.expect(request)
	p.send(reply)
}

func (p *peer) expectClosed() {
	p.t.Helper()
	if line, err := p.lines.ReadString('\n'); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		p.t.Fatalf("it is open, and gave %.200q, %v", line, err)
	}
}
