package migrate

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"

	"github.com/ringproxy/ringproxy/internal/topology"
)

// stagedPrefix starts the name of a staged copy. Then comes <id>:<key>.
const stagedPrefix = OwnKeyPrefix + "staged:"

// directBytes is the least that a batch's keys have on average if they go Direct. For smaller ones,
// staging costs the shards more than it saves the proxy.
const directBytes = 64 << 10

// errNotDirect wraps whatever has gone wrong with a move that went Direct.
var errNotDirect = errors.New("MIGRATE has failed")

// StagedName returns a new name for a staged copy of a key.
func StagedName(key string) string { return stagedPrefix + rand.Text() + ":" + key }

// Original returns the key that a conflict or a staged copy is of, and any other name as it is.
func Original(name string) string {
	if rest, ok := strings.CutPrefix(name, stagedPrefix); ok {
		_, name, _ = strings.Cut(rest, ":")
	}
	if conflict, ok := ParseConflict(name); ok {
		return conflict.Name
	}
	return name
}

// chooseWay is for a move that knows its keys' size.
func (m *move) chooseWay() {
	if m.way = m.keeper.ways.between(m.from, m.to); m.way == Direct && m.used != nil &&
		(m.bytes < directBytes*m.sized || m.bytes > hugeBytes) {
		m.way = Dumped
	}
}

// fallBack reports whether a move that has failed may work in another way, which the pair then keeps to.
func (m *move) fallBack(err error) bool {
	next := Dumped
	switch {
	case m.way == Direct && (errors.Is(err, errNotDirect) || errors.Is(err, ErrUnstaged)):
	case m.way == Dumped && (errors.Is(err, ErrUnreadable) || errors.Is(err, ErrLacking)):
		next = ByType
	default:
		return false
	}
	if m.keeper.ways.set(m.from, m.to, next); m.used != nil {
		m.keeper.log.Info("keys move in another way from now on", "from", m.from.Name, "to", m.to.Name, "by", next, "error", err)
	}
	return true
}

// read gives nil for a key that the source lacks.
func (m *move) read(ctx context.Context) ([]*Copy, error) {
	staging, _ := m.store.(Staging)
	switch m.way {
	case Dumped:
		return m.store.Read(ctx, m.from, m.db, m.keys)
	case ByType:
		return staging.ReadByType(ctx, m.from, m.db, m.keys)
	}
	copies, err := staging.Lifetimes(ctx, m.from, m.db, m.keys)
	var found []string
	for i, c := range copies {
		if c != nil && m.way == inPieces {
			c.Staged = m.ready.staged
		} else if c != nil {
			c.Staged = StagedName(m.keys[i])
			found, m.sent = append(found, m.keys[i]), append(m.sent, c.Staged)
		}
	}
	if found != nil {
		if err := staging.Send(ctx, m.from, m.to, m.db, found, m.sent); err != nil {
			return nil, fmt.Errorf("%w: %s", errNotDirect, topology.Cause(err))
		}
	}
	return copies, err
}

// unstage frees at once what would expire.
func (c *carrier) unstage(ctx context.Context, shard *topology.Shard, staged []string) {
	if staging, ok := c.store.(Staging); ok && len(staged) > 0 && staging.Unstage(ctx, shard, staged) != nil {
		clear(c.runs)
	}
}
