package fleet

import (
	"context"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/ringproxy/ringproxy/internal/topology"
)

// A sweep is this proxy's turn at moving the keys that no client asks for.
type sweep struct {
	stateRevision int64
	cancel        context.CancelFunc
	ended         chan struct{}
	err           error // once it has ended
	reported      time.Time
}

func (m *Member) tendSweep(parent, ctx context.Context, s *snapshot, lease clientv3.LeaseID) error {
	report := clientv3.OpPut(m.prefix+sweeperKey, encode(m.meter.Read()), clientv3.WithLease(lease))
	switch {
	case s.sweeper == 0:
		_, err := m.commit(ctx, s, report, clientv3.Compare(clientv3.CreateRevision(m.prefix+sweeperKey), "=", 0))
		return err
	case s.sweeper != lease:
		m.meter.Set(s.progress)
		return nil
	case m.sweep == nil:
		m.startSweeping(parent, s.stateRevision)
	}
	select {
	case <-m.sweep.ended:
		if m.sweep.err == nil {
			return m.advance(ctx, s, topology.Plan{To: s.state.To}, Stable)
		}
		m.stopSweeping() // a reload has interrupted it
	default:
		if time.Since(m.sweep.reported) >= m.tick() {
			m.sweep.reported = time.Now()
			_, err := m.commit(ctx, s, report, clientv3.Compare(clientv3.LeaseValue(m.prefix+sweeperKey), "=", lease))
			return err
		}
	}
	return nil
}

// resign lets another proxy sweep, if this one does.
func (m *Member) resign(ctx context.Context, s *snapshot, lease clientv3.LeaseID) (err error) {
	if m.stopSweeping(); s.sweeper == lease {
		_, err = m.commit(ctx, s, clientv3.OpDelete(m.prefix+sweeperKey))
	}
	return err
}

func (m *Member) startSweeping(parent context.Context, stateRevision int64) {
	ctx, cancel := context.WithCancel(parent)
	sw := &sweep{stateRevision: stateRevision, cancel: cancel, ended: make(chan struct{})}
	m.sweep = sw
	m.log.Info("this proxy sweeps for its fleet")
	go func() {
		sw.err = m.host.Sweep(ctx)
		close(sw.ended)
		m.Wake()
	}()
}

func (m *Member) stopSweeping() {
	if m.sweep != nil {
		m.sweep.cancel()
		<-m.sweep.ended
		m.sweep = nil
	}
}
