// Package doctor asks a configuration's servers whether they are fit to serve it. It changes nothing on
// them, and needs no running proxy.
package doctor

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"runtime"
	"slices"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/abilities"
	"github.com/ringproxy/ringproxy/internal/backend"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A Report is what doctor --json prints. Its JSON is a stable interface.
type Report struct {
	OK       bool      `json:"ok"`
	Findings []Finding `json:"findings"`
}

// A Level says whether a finding needs mending.
type Level string

// The levels.
const (
	Problem Level = "problem"
	Note    Level = "note"
)

// A Finding is about a shard, a whole pool, or with neither about etcd or the file.
type Finding struct {
	Level  Level  `json:"level"`
	Check  string `json:"check"`
	Pool   string `json:"pool,omitempty"`
	Shard  string `json:"shard,omitempty"`
	Text   string `json:"text"`
	Remedy string `json:"remedy,omitempty"`
}

// An exam is one pool's.
type exam struct {
	name    string
	backend backend.Backend
	// layout has a Cluster as a whole, and routed has its nodes.
	layout, routed *topology.Layout
	workers        int
	// facts has those of the servers that have answered.
	facts    map[*topology.Shard]abilities.Facts
	findings []Finding
}

// Examine takes a resolved configuration.
func Examine(ctx context.Context, cfg *config.Config) (Report, error) {
	r := Report{Findings: []Finding{}}
	for _, warning := range cfg.Warnings() {
		r.Findings = append(r.Findings, Finding{Level: Note, Check: "setting", Text: warning})
	}
	plans := map[string]topology.Plan{}
	for _, name := range slices.Sorted(maps.Keys(cfg.Pools)) {
		layout, err := topology.NewLayout(cfg.Pools[name], nil)
		if err != nil {
			return r, fmt.Errorf("pool %s: %w", name, err)
		}
		e := &exam{name: name, backend: backend.For(layout.Config.Protocol), layout: layout, workers: cfg.Workers}
		if e.workers == 0 {
			e.workers = runtime.GOMAXPROCS(0)
		}
		e.run(ctx)
		r.Findings, plans[name] = append(r.Findings, e.findings...), layout.Plan()
	}
	r.Findings = append(r.Findings, checkEtcd(ctx, cfg.Etcd, plans)...)
	r.OK = !slices.ContainsFunc(r.Findings, func(f Finding) bool { return f.Level == Problem })
	return r, nil
}

func (e *exam) run(ctx context.Context) {
	e.backend.FindShards(ctx, e.layout, slog.New(slog.DiscardHandler), func(*topology.Shard) {})
	e.routed = e.layout.WithNodes()
	e.checkSentinels(ctx)
	e.checkServers(ctx)
	e.checkPermissions()
	e.checkData(ctx)
	e.noteDifferences()
}

// find adds a finding. The shard may be nil.
func (e *exam) find(level Level, check string, shard *topology.Shard, text, remedy string) {
	f := Finding{Level: level, Check: check, Pool: e.name, Text: text, Remedy: remedy}
	if shard != nil {
		f.Shard = shard.Name
	}
	e.findings = append(e.findings, f)
}
