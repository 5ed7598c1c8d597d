package fleet

import (
	"context"
	"errors"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/ringproxy/ringproxy/internal/topology"
)

// term is how long a permit lasts from the moment that a check began. It ends before the
// lease can, with room for clocks that run at different rates.
func (m *Member) term() time.Duration { return m.lease * 9 / 10 }

func (m *Member) currentLease(ctx context.Context) (clientv3.LeaseID, error) {
	m.mu.Lock()
	lease := m.leaseID
	m.mu.Unlock()
	if lease != 0 {
		return lease, nil
	}
	res, err := m.etcd.Grant(ctx, int64(m.lease/time.Second))
	if err != nil {
		return 0, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.leaseID = res.ID
	return res.ID, nil
}

func (m *Member) isAligned() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.aligned
}

// align notes what etcd has been told under a lease.
func (m *Member) align(lease clientv3.LeaseID, serving bool, state State) {
	m.mu.Lock()
	was := m.aligned
	serving = serving && m.host.Plan().Covers(state.Plan) // which a reload may have changed
	m.aligned, m.state = serving && lease == m.leaseID, state
	if !serving {
		m.Permit.Revoke()
	}
	m.mu.Unlock()
	if serving && !was {
		m.renewNow.Send()
	}
}

// Suspend says that the host is about to route by something else than the fleet's state.
func (m *Member) Suspend() { m.align(0, false, State{}) }

// renew keeps the lease alive, and the permit with it.
func (m *Member) renew(ctx context.Context) {
	for wasValid := false; ctx.Err() == nil; m.renewNow.Wait(ctx, m.tick()) {
		if !m.renewByEtcd(ctx) {
			m.renewByShards(ctx)
		}
		valid := m.Permit.ValidAt(time.Now())
		if wasValid && !valid && ctx.Err() == nil {
			m.log.Warn("no key is served until this proxy has confirmed its layout")
			m.host.Disconnect()
		}
		wasValid = valid
	}
}

func (m *Member) renewByEtcd(parent context.Context) bool {
	ctx, cancel := context.WithTimeout(parent, m.lease/4)
	defer cancel()
	m.mu.Lock()
	lease := m.leaseID
	m.mu.Unlock()
	if lease == 0 {
		return false
	}
	began := time.Now()
	_, err := m.etcd.KeepAliveOnce(ctx, lease)
	m.mu.Lock()
	defer m.mu.Unlock()
	if errors.Is(err, rpctypes.ErrLeaseNotFound) {
		m.leaseID, m.aligned = 0, false
		m.Wake()
	}
	if err != nil || !m.aligned {
		return false
	}
	m.Permit.Extend(began.Add(m.term()))
	return true
}

// renewByShards keeps a proxy serving without etcd. No plan starts until the shards have
// borne its mark for a lease, so a look that finds no other plan's mark is good for a term.
// Once the permit has lapsed a whole migration could have passed, and only etcd can tell.
func (m *Member) renewByShards(parent context.Context) {
	ctx, cancel := context.WithTimeout(parent, m.lease/4)
	defer cancel()
	began := time.Now()
	if !m.Permit.ValidAt(began) {
		return
	}
	marker, err := m.host.Marker(ctx)
	m.mu.Lock()
	defer m.mu.Unlock()
	if err == nil && m.Permit.ValidAt(time.Now()) && (marker == topology.Mark{} || marker.To == m.state.To) {
		m.Permit.Extend(began.Add(m.term()))
	}
}
