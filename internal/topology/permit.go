package topology

import (
	"errors"
	"sync/atomic"
	"time"
)

// Why a proxy without a valid Permit uses no shard, in a fleet and alone.
var (
	ErrUnsure   = errors.New("this proxy cannot confirm that its layout is its fleet's")
	ErrNoLayout = errors.New("this proxy has yet to learn from the shards where the keys are; see ringproxy status")
)

// A Permit is the time until which a proxy may rely on its layout. Any goroutine may use it.
type Permit struct {
	// LinkName marks the proxy's connections at the shards, so that others can close
	// them once its permit has run out. It is empty outside a fleet.
	LinkName string
	until    atomic.Pointer[time.Time]
}

// ValidAt reports whether the permit holds at a time. A nil Permit always does.
func (p *Permit) ValidAt(now time.Time) bool {
	if p == nil {
		return true
	}
	until := p.until.Load()
	return until != nil && now.Before(*until)
}

// Extend makes the permit last until a time, unless it lasts longer already.
func (p *Permit) Extend(until time.Time) {
	if old := p.until.Load(); old == nil || until.After(*old) {
		p.until.Store(&until)
	}
}

// Revoke ends the permit now.
func (p *Permit) Revoke() { p.until.Store(nil) }

// Lack is the error for when it does not hold.
func (p *Permit) Lack() error {
	if p.LinkName == "" {
		return ErrNoLayout
	}
	return ErrUnsure
}
