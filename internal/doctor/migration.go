package doctor

import (
	"context"
	"log/slog"
	"slices"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/hotkeys"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// checkMigration reports whether reshard: auto has yet to bring the keys to where the file places them.
func (e *exam) checkMigration(ctx context.Context, shards []*topology.Shard) (isOnItsWay bool) {
	keeper := migrate.NewKeeper("", e.newStore, slog.New(slog.DiscardHandler))
	defer keeper.Close()
	seen := keeper.Look(ctx, shards, e.layout.Config.Timeout)
	record, plan := keeper.Record(), e.layout.Plan()
	begun, _ := migrate.Traces(plan, record, seen)
	var bearer *topology.Shard
	if i := slices.IndexFunc(seen, func(s migrate.Sighting) bool { return s.Record.Generation == record.Generation }); i >= 0 {
		bearer = seen[i].Shard
	}
	if pool := e.layout.Config; pool.Reshard == config.Auto && pool.MigrateFrom == nil {
		return e.checkEdit(record, bearer)
	}
	switch {
	case record.IsUnfinished() && (record.Plan == plan || record.Plan == plan.Reversed()):
		e.find(Problem, "migration", bearer, "it bears the record of a migration that has not ended", "keep migrate_from and a proxy running; ringproxy status --wait shows the progress")
	case record.IsUnfinished():
		e.find(Problem, "migration", bearer, "it bears the record of a migration that has not ended, and that this file lacks, so keys are missing",
			"keep this file's shards, add the other layout as migrate_from, and reload")
	case plan.From != "" && begun:
		e.find(Note, "migration", nil, "every key has moved", "take migrate_from out")
	case plan.From != "":
		e.find(Note, "migration", nil, "the migration under migrate_from has not begun", "")
	}
	return false
}

func (e *exam) checkEdit(record migrate.Record, bearer *topology.Shard) (isOnItsWay bool) {
	switch {
	case record.IsUnfinished():
		e.find(Problem, "migration", bearer, "it bears the record of a migration that has not ended", "keep a proxy running; ringproxy status --wait shows the progress")
		return true
	case record.Generation == 0 || record.To == e.layout.Fingerprint:
		return false
	}
	for _, shard := range record.Layouts.Placements[record.To].Shards {
		if record.From != e.layout.Fingerprint && !slices.ContainsFunc(e.layout.Config.Shards, func(s config.Shard) bool { return s.Name == shard.Name }) {
			e.find(Problem, "migration", nil, "shard "+hotkeys.Printable([]byte(shard.Name))+" holds keys, and the file lacks it", "keep its line, with drain: true, until it is empty")
			return true
		}
	}
	e.find(Note, "migration", nil, "the file places keys otherwise than the layout in use, so they will move once it is served", "")
	return true
}
