package fleet

import (
	"context"
	"time"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A sweep is this proxy's turn at moving the keys that no client asks for.
type sweep struct {
	state    State
	cancel   context.CancelFunc
	ended    chan struct{}
	err      error // once it has ended
	reported time.Time
}

func (m *Member) tendSweep(parent, ctx context.Context, s *snapshot, lease Lease) error {
	report := Entry{Key: m.prefix + sweeperKey, Value: encode(m.meter.Read()), Lease: lease}
	switch {
	case s.sweeper == 0:
		_, err := m.commit(ctx, s, report, Condition{report.Key, ChangedAt, 0})
		return err
	case s.sweeper != lease:
		m.meter.Set(s.progress)
		return nil
	case m.sweep == nil:
		m.startSweeping(parent, s.state)
	}
	select {
	case <-m.sweep.ended:
		if m.sweep.err == nil {
			return m.advance(ctx, s, State{Plan: topology.Plan{To: s.state.To}, Phase: migrate.Stable, Generation: s.state.Generation})
		}
		m.stopSweeping() // a reload has interrupted it
	default:
		if time.Since(m.sweep.reported) >= m.tick() {
			m.sweep.reported = time.Now()
			_, err := m.commit(ctx, s, report, Condition{report.Key, HeldBy, int64(lease)})
			return err
		}
	}
	return nil
}

// resign lets another proxy sweep, if this one does.
func (m *Member) resign(ctx context.Context, s *snapshot, lease Lease) (err error) {
	if m.stopSweeping(); s.sweeper == lease {
		_, err = m.commit(ctx, s, Entry{Key: m.prefix + sweeperKey}, Condition{m.prefix + sweeperKey, HeldBy, int64(lease)})
	}
	return err
}

func (m *Member) startSweeping(parent context.Context, state State) {
	ctx, cancel := context.WithCancel(parent)
	sw := &sweep{state: state, cancel: cancel, ended: make(chan struct{})}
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
