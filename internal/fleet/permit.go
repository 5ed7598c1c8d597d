package fleet

import (
	"context"
	"errors"
	"time"
)

// term is how long a permit lasts from the moment that a check began. It ends before the
// lease can, with room for clocks that run at different rates.
func (m *Member) term() time.Duration { return m.lease * 9 / 10 }

func (m *Member) currentLease(ctx context.Context) (Lease, error) {
	m.mu.Lock()
	lease := m.leaseID
	m.mu.Unlock()
	if lease != 0 {
		return lease, nil
	}
	lease, err := m.registry.Grant(ctx, m.lease)
	if err != nil {
		return 0, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.leaseID = lease
	return lease, nil
}

func (m *Member) isAligned() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.aligned
}

// align notes what etcd has been told under a lease, in a step that began at a time.
func (m *Member) align(lease Lease, serving bool, s *snapshot, began time.Time) {
	m.mu.Lock()
	serving = serving && m.host.Plan().Covers(s.state.Plan) // which a reload may have changed
	m.aligned, m.state, m.checked = serving && lease == m.leaseID, s.state, began
	m.mixed = !s.all(func(r proxyRecord) bool { return r.KeepsRecord })
	m.mu.Unlock()
	if !serving {
		m.Suspend()
	} else if !m.Permit.ValidAt(time.Now()) {
		m.renewNow.Send()
	}
}

// Suspend says that the host is about to route by something else than the fleet's state.
func (m *Member) Suspend() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.aligned, m.state = false, State{}
	m.Permit.Revoke()
}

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
		if valid && !wasValid {
			m.Wake() // it may have a plan to propose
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
	err := m.registry.KeepAlive(ctx, lease)
	m.mu.Lock()
	defer m.mu.Unlock()
	if errors.Is(err, ErrNoLease) {
		m.leaseID, m.aligned = 0, false
		m.Wake()
	}
	// After a lapse a living lease proves too little: a restore of etcd brings old ones back.
	if err != nil || !m.aligned || !m.Permit.ValidAt(time.Now()) && time.Since(m.checked) > m.term() {
		return false
	}
	m.Permit.Extend(began.Add(m.term()))
	return true
}

// renewByShards keeps a proxy serving without etcd. No plan starts until every shard has borne
// its mark for a lease, so a look at any that finds no other plan's mark is good for a term.
// Once the permit has lapsed a whole migration could have passed, and only a record that every
// shard has can tell that none has.
func (m *Member) renewByShards(parent context.Context) {
	ctx, cancel := context.WithTimeout(parent, m.lease/8)
	defer cancel()
	began := time.Now()
	m.mu.Lock()
	state, hasLapsed, mixed := m.state, !m.Permit.ValidAt(began), m.mixed
	m.mu.Unlock()
	if state == (State{}) || hasLapsed && mixed || !m.host.Confirm(ctx, state, hasLapsed) {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.state == state && (hasLapsed || m.Permit.ValidAt(time.Now())) {
		m.Permit.Extend(began.Add(m.term()))
	}
}
