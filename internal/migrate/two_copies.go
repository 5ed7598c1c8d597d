package migrate

import (
	"bytes"
	"context"
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/hotkeys"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// deliver makes the source's copies redundant. Afterwards the target has each under its own
// name or set aside, or has a copy that is proved to be the same or newer.
func (m *move) deliver(ctx context.Context, writes []Write) error {
	if m.used == nil || m.db == LastDB { // a conflict's name stands for its content
		_, err := m.store.Write(ctx, m.to, m.lock, writes)
		return err
	}
	record := m.keeper.Record()
	if record.newer(m.from, m.to) != nil {
		// Another proxy may know of a restart that this one has missed.
		if err := AllAnswered(m.keeper.Look(ctx, []*topology.Shard{m.from, m.to}, m.lock.TTL/2)); err != nil {
			return err
		}
		record = m.keeper.Record()
	}
	newer := record.newer(m.from, m.to)
	writes, err := m.sift(ctx, record, writes)
	if err != nil {
		return err
	}
	for i := range writes {
		writes[i].Replace = newer == m.from
	}
	existed, err := m.store.Write(ctx, m.to, m.lock, writes)
	for i := 0; err == nil && i < len(writes); i++ {
		switch w := writes[i]; {
		case w.DB == LastDB && !existed[i]:
			conflict, _ := ParseConflict(w.Name)
			m.report(conflict.Key, "a key that had been deleted came back with a shard's older data, and is set aside", m.from)
		case w.DB != LastDB && existed[i] && newer == nil:
			err = m.resolve(ctx, record, w)
		}
	}
	return err
}

// sift is for a source that has come back with older data, while the target has lost nothing. A
// key that is known to have left before, and that the target lacks, has then been deleted and
// must not be served again.
func (m *move) sift(ctx context.Context, record Record, writes []Write) ([]Write, error) {
	isOlder, last := record.newer(m.from, m.to) == m.to, record.Emptied[m.from.Name]
	allHadLeft := last.Serial > 0 && last.Run != m.runs[m.from] && len(record.Runs[m.to.Name]) == 1
	if !isOlder && !allHadLeft {
		return writes, nil
	}
	var names []string
	for _, w := range writes {
		names = append(names, w.Name)
	}
	sizes, err := m.store.Sizes(ctx, m.to, m.db, names)
	if err != nil {
		return nil, err
	}
	var needed []Write
	for i, w := range writes {
		switch {
		case sizes[i] == 0 && (allHadLeft || m.used.has(w.Key)):
			if w, err = m.aside(ctx, w); err != nil {
				return nil, err
			}
			needed = append(needed, w)
		case sizes[i] == 0 || !isOlder:
			needed = append(needed, w)
		}
	}
	return needed, nil
}

// resolve deals with a key that both shards have, where the record does not say whose is newer.
func (m *move) resolve(ctx context.Context, record Record, w Write) error {
	theirs, err := m.digest(ctx, m.to, w.Key)
	if err != nil {
		return err
	}
	ours, err := m.digest(ctx, m.from, w.Key)
	if err != nil {
		return err
	}
	// A lifetime grows by its time in flight.
	if (ours.TTL == 0) == (theirs.TTL == 0) && max(ours.TTL-theirs.TTL, theirs.TTL-ours.TTL) <= (m.lock.TTL+time.Second).Milliseconds() &&
		bytes.Equal(ours.Data, theirs.Data) {
		return nil
	}
	if m.store.IsCache() {
		if record.Bypassed == record.To {
			return nil
		}
		m.report(w.Key, "two shards had different copies of an item, so both are dropped", nil)
		return m.store.Delete(ctx, m.to, m.lock, w.DB, []string{w.Name})
	}
	key, loser := w.Key, m.from
	if record.favoursSource(m.from) && !m.used.has(key) {
		w.KeepAs, loser = displacedName(key, theirs.Data), m.to
	} else {
		w.Key = topology.Key{DB: LastDB, Name: conflictName(key, ours.Data)}
	}
	existed, err := m.store.Write(ctx, m.to, m.lock, []Write{w})
	if err == nil && !slices.Contains(existed, true) {
		m.report(key, "two shards had different copies of a key, and one is set aside; see ringproxy conflicts", loser)
	}
	return err
}

// digest fails for a key that has just expired or arrived, so that the next attempt finds the copies as they are.
func (m *move) digest(ctx context.Context, shard *topology.Shard, key topology.Key) (found *Copy, err error) {
	if m.ready != nil {
		found, err = m.ready.digest(ctx, m.store, shard)
	} else {
		found, err = m.store.Digest(ctx, shard, key)
	}
	if err == nil && found == nil {
		err = errServerChanged
	}
	return found, err
}

// aside is the same write under a conflict's name.
func (m *move) aside(ctx context.Context, w Write) (Write, error) {
	ours, err := m.digest(ctx, m.from, w.Key)
	if err != nil {
		return w, err
	}
	return Write{Key: topology.Key{DB: LastDB, Name: conflictName(w.Key, ours.Data)}, Copy: w.Copy}, nil
}

func (m *move) report(key topology.Key, message string, loser *topology.Shard) {
	m.keeper.SetAside.Add(1)
	attrs := []any{"db", key.DB, "key", shownName(m.layout, key.Name), "from", m.from.Name, "to", m.to.Name}
	if loser != nil {
		attrs = append(attrs, "copy_of", loser.Name)
	}
	m.keeper.log.Warn(message, attrs...)
}

// shownName is a key's name for a log, a page or an error.
func shownName(layout *topology.Layout, name string) string {
	return hotkeys.Shown(name, layout.Config.HotKeys == config.Hide)
}
