package simulation

import (
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

const pieceBytes = 2

// itemOf returns what a write makes, and uses up its staged copy.
func (st *store) itemOf(s *server, w migrate.Write) (item, error) {
	it, how := item{value: string(w.Data)}, "dumped"
	aside := key{DB: migrate.LastDB, Name: w.Staged}
	switch staged, isStaged := s.staged[w.Staged]; {
	case w.IsByType:
		how = "by type"
	case w.Staged == "" && st.way == migrate.ByType && !st.isCache:
		return it, migrate.ErrUnreadable
	case isStaged:
		it, how = staged, "staged"
		delete(s.staged, w.Staged)
	case w.Staged != "":
		var ok bool
		if it, ok = s.get(aside); !ok {
			return it, migrate.ErrUnstaged
		}
		delete(s.items, aside)
	}
	if !isTrial(w.Key) {
		st.oracle.count("keys written, " + how)
	}
	if w.TTL > 0 {
		it.expires = time.Now().Add(time.Duration(w.TTL) * time.Millisecond)
	}
	return it, nil
}

func (st scriptingStore) Lifetimes(ctx context.Context, shard *topology.Shard, db int, names []string) ([]*migrate.Copy, error) {
	return st.readAs(ctx, shard, db, names, func(c *migrate.Copy) { c.Data = nil })
}

func (st scriptingStore) ReadByType(ctx context.Context, shard *topology.Shard, db int, names []string) ([]*migrate.Copy, error) {
	return st.readAs(ctx, shard, db, names, func(c *migrate.Copy) { c.IsByType = true })
}

func (st scriptingStore) readAs(ctx context.Context, shard *topology.Shard, db int, names []string, change func(*migrate.Copy)) ([]*migrate.Copy, error) {
	copies, err := st.Read(ctx, shard, db, names)
	for _, c := range copies {
		if c != nil {
			change(c)
		}
	}
	return copies, err
}

// Send reaches whatever stands at the target's address when the source gets to it, however late that is.
func (st scriptingStore) Send(ctx context.Context, from, to *topology.Shard, db int, names, staged []string) error {
	return tell(ctx, st.store, from, "stage", func(s *server) error {
		target := st.shards[to.Name]
		if now := time.Now(); st.way != migrate.Direct || now.Before(target.downUntil) || now.Before(target.loadingUntil) {
			return errors.New("it cannot reach the target")
		}
		for i, name := range names {
			if it, ok := s.get(key{DB: db, Name: name}); ok {
				target.staged[staged[i]] = item{value: it.value}
			}
		}
		return nil
	})
}

func (st scriptingStore) ReadPiece(ctx context.Context, shard *topology.Shard, k key, cursor string) (piece []byte, next string, err error) {
	whole, err := ask(ctx, st.store, shard, "read piece", func(s *server) (*migrate.Copy, error) { return s.copyOf(k), nil })
	if whole == nil {
		return nil, "", err
	}
	at, _ := strconv.Atoi(cursor)
	if at+pieceBytes < len(whole.Data) {
		return whole.Data[at : at+pieceBytes], strconv.Itoa(at + pieceBytes), nil
	}
	return whole.Data[min(at, len(whole.Data)):], "", nil
}

func (st scriptingStore) WritePiece(ctx context.Context, shard *topology.Shard, staged string, piece []byte, isFirst bool) error {
	return tell(ctx, st.store, shard, "stage", func(s *server) error {
		it, ok := s.staged[staged]
		if !ok && !isFirst {
			return migrate.ErrUnstaged
		}
		st.oracle.count("pieces staged")
		s.staged[staged] = item{value: it.value + string(piece)}
		return nil
	})
}

func (st scriptingStore) Unstage(ctx context.Context, shard *topology.Shard, staged []string) error {
	return tell(ctx, st.store, shard, "unstage", func(s *server) error {
		for _, name := range staged {
			delete(s.staged, name)
		}
		return nil
	})
}
