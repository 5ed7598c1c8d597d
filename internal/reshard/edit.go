package reshard

import (
	"fmt"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A file is a pool as the operator has written it. It is immutable.
type file struct {
	config.Pool
	fingerprint string
	placement   topology.Description
	// id tells it from a file that places keys alike and drains other shards.
	id string
	// readAt is the record's generation when a reload brought it, and 0 for the one that the proxy started with.
	readAt int64
}

func newFile(layout *topology.Layout) *file {
	f := &file{Pool: layout.Config, fingerprint: layout.Fingerprint, placement: topology.Describe(layout.Config), id: layout.Fingerprint}
	if drained := f.drained(); drained != nil {
		f.id = fmt.Sprintf("%s-%08x", f.id, uint32(xxhash.Sum64String(strings.Join(drained, " "))))
	}
	return f
}

// isAuto is false for a file with migrate_from, which then says what is to be done.
func (f *file) isAuto() bool { return f.Reshard == config.Auto && f.MigrateFrom == nil }

func (f *file) hasLine(name string) bool {
	return slices.ContainsFunc(f.Shards, func(s config.Shard) bool { return s.Name == name })
}

// drained returns their names, sorted.
func (f *file) drained() (names []string) {
	for _, line := range f.Shards {
		if line.Drain {
			names = append(names, line.Name)
		}
	}
	slices.Sort(names)
	return names
}

// An Edit is a file that a pool is to change to.
type Edit struct {
	// Layout is the base that it gives.
	Layout *topology.Layout

	file    *file
	checked *checkedPlan // nil unless it starts a migration
}

// Discard is for one that will not be used. It may be nil.
func (e *Edit) Discard() {
	if e != nil {
		e.checked.discard()
	}
}

// Read makes an edit of a reload's file, and changes nothing. Under reshard: auto it refuses one
// that lacks a shard with keys.
func (p *Pool) Read(pool config.Pool) (*Edit, error) {
	layout, err := p.NewLayout(pool)
	if err != nil {
		return nil, err
	}
	f := newFile(layout)
	if f.readAt = p.keeper.Record().Generation; !f.isAuto() {
		return &Edit{Layout: layout, file: f}, nil
	}
	if p.stage.Load().base == nil {
		return &Edit{Layout: layout, file: f}, checkDrainedLines(f, p.file.Load())
	}
	at := p.position()
	if p.member == nil {
		if at.Plan = p.planInEffect(p.Running); len(p.stranded) == 1 {
			at.behind = p.stranded[0].From
		} else if p.stranded != nil {
			at.behind = ""
		}
	}
	plan, err := p.course(f, p.file.Load(), at)
	if err == nil {
		err = p.checkAddresses(p.Running, f, at.Plan, p.keeper.Record())
	}
	if err != nil {
		return nil, err
	}
	if plan != layout.Plan() {
		layout, err = p.layoutFor(f, plan)
	}
	if err == nil && plan.From != "" && layout.ChangesLogins() {
		// The checks would go by the earlier credentials, so steer makes them afterwards.
		layout, err = p.layoutFor(f, p.Base().Plan())
	}
	return &Edit{Layout: layout, file: f}, err
}

// checkDrainedLines is for a pool that has yet to find its layout, so that no shard is known to be empty.
func checkDrainedLines(f, last *file) error {
	for _, line := range last.Shards {
		if line.Drain && !line.Abandon && !f.hasLine(line.Name) {
			return errLacks(topology.DescribeShard(line))
		}
	}
	return nil
}
