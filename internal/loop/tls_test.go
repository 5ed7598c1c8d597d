package loop

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"sync"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

// A tap lets a test decide how a TLS client's records reach the socket.
type tap struct {
	*net.TCPConn
	write func([]byte) (int, error)
}

func (t *tap) Write(b []byte) (int, error) { return t.write(b) }

func attachSecureEcho(t *testing.T, l *Loop, record int) (*echo, *tls.Conn, *tap) {
	ours, theirs := connect(t)
	wire := &tap{ours, ours.Write}
	client, done := tls.Client(wire, testenv.Trusting()), make(chan error)
	go func() { done <- client.HandshakeContext(t.Context()) }()
	secure, err := theirs.AcceptTLS(t.Context(), testenv.ServerTLS(t))
	testenv.Check(t, errors.Join(err, <-done))
	return serveEcho(t, l, secure, record), client, wire
}

func expectEcho(t *testing.T, c net.Conn, send, want string) {
	t.Helper()
	_, err := c.Write([]byte(send))
	testenv.Check(t, err)
	got := make([]byte, len(want))
	if _, err := io.ReadFull(c, got); err != nil || string(got) != want {
		t.Fatalf("got %q, %v; want %q", got, err, want)
	}
}

func TestARecordMayArriveAByteAtATime(t *testing.T) {
	onEachDriver(t, func(t *testing.T, l *Loop) {
		_, client, wire := attachSecureEcho(t, l, 1)
		wire.write = func(b []byte) (int, error) {
			for i := range b {
				if _, err := wire.TCPConn.Write(b[i : i+1]); err != nil {
					return i, err
				}
				l.Call(func() {})
			}
			return len(b), nil
		}
		expectEcho(t, client, "one", "one")
		expectEcho(t, client, "two", "two")
	})
}

func TestInputThatCameWithTheHandshakeIsServed(t *testing.T) {
	onEachDriver(t, func(t *testing.T, l *Loop) {
		ours, theirs := connect(t)
		config, served := testenv.ServerTLS(t), make(chan struct{})
		go func() {
			defer close(served)
			if secure, err := theirs.AcceptTLS(t.Context(), config); err == nil {
				serveEcho(t, l, secure, 1)
			}
		}()
		defer func() { <-served }()
		var writes int
		var held []byte
		client := tls.Client(&tap{ours, func(b []byte) (int, error) {
			if writes++; writes == 1 {
				return ours.Write(b)
			}
			held = append(held, b...)
			return len(b), nil
		}}, testenv.Trusting())
		_, err := client.Write([]byte("early"))
		testenv.Check(t, err)
		_, err = ours.Write(held)
		testenv.Check(t, err)
		expectEcho(t, client, "", "early")
	})
}

func TestAChangedRecordEndsTheConnectionAndIsNotServed(t *testing.T) {
	onEachDriver(t, func(t *testing.T, l *Loop) {
		e, client, wire := attachSecureEcho(t, l, 1)
		wire.write = func(b []byte) (int, error) { b[len(b)-1] ^= 1; return wire.TCPConn.Write(b) }
		expectEcho(t, client, "changed", "")
		if err := <-e.ended; errors.Is(err, io.EOF) {
			t.Error("it was taken for the end of input")
		}
		l.Call(func() {
			if e.traffic.Read > 0 {
				t.Error("it was served")
			}
		})
	})
}

func TestAClosedConnectionTellsItsTLSPeer(t *testing.T) {
	onEachDriver(t, func(t *testing.T, l *Loop) {
		e, client, wire := attachSecureEcho(t, l, 1)
		expectEcho(t, client, "x", "x")
		l.Call(e.conn.Close)
		if alert, err := io.ReadAll(wire); len(alert) == 0 || err != nil {
			t.Errorf("the socket gave %q, %v", alert, err)
		}
		l.Call(func() {
			if len(l.conns) > 0 {
				t.Error("a Conn is left")
			}
		})
	})
}

// The portable driver's writer is still busy with the reply when the connection is closed.
func TestAConnectionClosedRightAfterAWriteTellsItsTLSPeer(t *testing.T) {
	onEachDriver(t, func(t *testing.T, l *Loop) {
		e, client, wire := attachSecureEcho(t, l, 1)
		expectEcho(t, client, "x", "x")
		var reply uint64
		testenv.Eventually(t, "the writer is idle", func() (isIdle bool) {
			l.Call(func() {
				s, isNet := e.conn.sock.(*tlsSocket).records.sock.(*netSocket)
				if isIdle = !isNet || !s.writing; isIdle {
					before := l.records.Written
					e.conn.Queue([]byte("y"))
					e.conn.Flush()
					l.flush()
					reply = l.records.Written - before
					e.conn.Close()
					l.flush()
				}
			})
			return isIdle
		})
		if rest, err := io.ReadAll(wire); uint64(len(rest)) <= reply || err != nil {
			t.Errorf("the socket gave %q, %v, and the reply takes %d bytes", rest, err, reply)
		}
	})
}

// A request that is half in records must count as one that may have run, and must not count as sent.
func TestOutputInRecordsMayHaveLeftAndIsNotYetSent(t *testing.T) {
	onEachDriver(t, func(t *testing.T, l *Loop) {
		const size = 32 << 20
		e, client, _ := attachSecureEcho(t, l, 1)
		l.Call(func() { e.conn.Queue(make([]byte, size)); e.conn.Flush() })
		var written int64
		testenv.Eventually(t, "the socket is full", func() (is bool) {
			l.Call(func() {
				if written, is = e.conn.Written(), e.conn.Written() > size-int64(e.conn.Unsent()); is {
					e.conn.Close()
					is = e.conn.Written() == written
				}
			})
			return is
		})
		if n, _ := io.Copy(io.Discard, client); n > written || written == size {
			t.Errorf("%d bytes arrived, and %d were said to have left", n, written)
		}
	})
}

func TestHandshakesTakeTurnsAndSilentPeersHoldNone(t *testing.T) {
	config := testenv.ServerTLS(t)
	var mu sync.Mutex
	var atOnce, most int
	config.GetConfigForClient = func(*tls.ClientHelloInfo) (*tls.Config, error) {
		mu.Lock()
		atOnce++
		most = max(most, atOnce)
		mu.Unlock()
		testenv.ServerTLS(t) // which takes a while
		mu.Lock()
		defer mu.Unlock()
		atOnce--
		return nil, nil
	}
	ctx, cancel := context.WithCancel(t.Context())
	var silent, speaking sync.WaitGroup
	for range 4 * cap(computing) {
		ours, theirs := connect(t)
		_, _ = ours.Write([]byte{22, 3, 1})
		silent.Go(func() { _, _ = theirs.AcceptTLS(ctx, config) })
	}
	for range 20 * cap(computing) {
		ours, theirs := connect(t)
		speaking.Go(func() { _ = tls.Client(ours, testenv.Trusting()).HandshakeContext(ctx) })
		speaking.Go(func() {
			secure, err := theirs.AcceptTLS(ctx, config)
			if secure.Close(); err != nil {
				t.Error(err)
			}
		})
	}
	speaking.Wait()
	cancel()
	if silent.Wait(); most > cap(computing) || len(computing) > 0 {
		t.Errorf("%d computed at once, and %d places are still taken", most, len(computing))
	}
}

func TestAHandshakeWithAShardWaitsForNoTurn(t *testing.T) {
	for range cap(computing) {
		computing <- struct{}{}
	}
	defer func() {
		for range cap(computing) {
			<-computing
		}
	}()
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	defer cancel()
	ours, theirs := connect(t)
	shard, done := tls.Server(ours, testenv.ServerTLS(t)), make(chan error)
	go func() { done <- shard.HandshakeContext(ctx) }()
	secure, err := theirs.OfferTLS(ctx, testenv.Trusting())
	testenv.Check(t, errors.Join(err, <-done))
	secure.Close()
}
