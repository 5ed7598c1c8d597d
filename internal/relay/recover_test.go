package relay_test

import (
	"bytes"
	"context"
	"log/slog"
	"net"
	"testing"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/backend/socket"
	"github.com/ringproxy/ringproxy/internal/loop"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/testenv"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// faulty forwards lines to Redis as inline commands. It panics after sending MULTI,
// and on receiving the reply "boom".
type faulty struct {
	client  *relay.Client
	scanner resp.Scanner
}

func (*faulty) NewSession(c *relay.Client) relay.Session           { return &faulty{client: c} }
func (*faulty) NewFramer(relay.Mode) relay.Framer                  { return &faulty{} }
func (*faulty) Switch(_, _ relay.Mode) []relay.Step                { return nil }
func (*faulty) Ping() []byte                                       { return []byte("PING\n") }
func (*faulty) AppendError(b []byte, s string) []byte              { return resp.AppendError(b, s) }
func (*faulty) Adopted(_ *topology.Layout, done func())            { done() }
func (*faulty) Skip() int                                          { return 0 }
func (*faulty) Explain(metrics.Reason, []byte, bool) (_, _ string) { return "", "" }
func (*faulty) KeyOf([]byte) (int, []byte)                         { return 0, nil }
func (*faulty) IsPlain() bool                                      { return false }
func (*faulty) Moved(relay.Protocol)                               {}
func (*faulty) Reset()                                             {}
func (*faulty) Leave(bool)                                         {}
func (*faulty) Outdated()                                          {}
func (*faulty) Close()                                             {}

func (f *faulty) Handshake(*relay.Link, topology.Target, relay.Mode) []relay.Step {
	return []relay.Step{{Request: f.Ping(), Check: func([]byte) error { return nil }}}
}

func (f *faulty) Next(in []byte) (int, relay.FrameKind, error) {
	n, err := f.scanner.Scan(in)
	return n, relay.Reply, err
}

func (f *faulty) Serve(in []byte) (used int) {
	for line := range bytes.Lines(in) {
		link, _ := f.client.Link(0)
		link.Send(line, f, f.client.Begin(new(metrics.Series)), 0)
		if used += len(line); string(line) == "MULTI\n" {
			panic("half a transaction")
		}
	}
	return used
}

func (*faulty) Receive(call *relay.Call, _ int, reply []byte, _ *relay.Failure) {
	if resp.Value(reply).String() == "boom" {
		panic("a reply taken and not delivered")
	}
	call.Finish(reply)
}

func TestAPanicLeavesNobodyWithAWrongReply(t *testing.T) {
	if testing.Short() {
		t.Skip("it needs a server")
	}
	cfg, err := config.Parse("f", []byte("pools: {p: {listen: '127.0.0.1:0', shards: ['"+testenv.StartRedis(t).Addr+"']}}"))
	testenv.Check(t, err)
	layout, err := topology.NewLayout(cfg.Pools["p"], nil)
	testenv.Check(t, err)
	l, err := loop.New(loop.Native)
	testenv.Check(t, err)
	budget := relay.NewBudget()
	budget.Set(10, 10, 1<<20)
	pool := relay.NewPool(relay.PoolOptions{
		Loops: []*loop.Loop{l}, Layout: layout, Budget: budget, Dialer: socket.NewDialer(), Log: slog.New(slog.DiscardHandler),
		NewProtocol: func(*relay.Worker) relay.Protocol { return &faulty{} },
	})
	l.OnPanic = func(culprit loop.Handler, _ any, _ []byte) { pool.Recover(l, culprit) }
	go l.Run()
	defer l.Post(l.Stop)
	defer pool.Close()
	defer pool.Drain(context.Background())

	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	testenv.Check(t, err)
	defer listener.Close()
	dial := func() *testenv.Conn {
		c := testenv.Dial(t, listener.Addr().String())
		nc, err := listener.Accept()
		if err != nil || !budget.Admit() {
			t.Fatal("no client: ", err)
		}
		pool.Accept(loop.NewRawConn(nc))
		return c
	}

	bystander := dial()
	for _, fatal := range []string{"MULTI\n", "ECHO boom\nECHO next\n"} {
		bystander.Raw("ECHO before\n")
		bystander.Expect("$6 before")
		offender := dial()
		offender.Raw(fatal)
		offender.ExpectClosed()
		bystander.Raw("ECHO after\n")
		bystander.Expect("$5 after")
	}
}

func (*faulty) Needs([]byte) int { return 0 }
