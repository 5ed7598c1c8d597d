package memcached

import (
	"bytes"
	"context"
	"fmt"
	"time"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A takenLock is the last that a connection has taken. Its CAS number renews or frees it in one
// round trip.
type takenLock struct{ name, token, casFlag string }

// casFlagOf returns the flag on which a command depends on a lock having a token.
func (st *store) casFlagOf(ctx context.Context, shard *topology.Shard, name, token string) (flag string, held bool, err error) {
	if taken := st.taken[shard]; taken.name == name && taken.token == token && taken.casFlag != "" {
		return taken.casFlag, true, nil
	}
	found, err := st.get(ctx, shard, name)
	return found.casFlag(), err == nil && string(found.data) == token, err
}

// casFlag is empty for a server that runs without CAS.
func (a answer) casFlag() string {
	if cas, _ := a.flag("c"); len(cas) > 0 && string(cas) != "0" {
		return " C" + string(cas)
	}
	return ""
}

// Lock rounds a lifetime up, since the server's clock moves in seconds.
func (st *store) Lock(ctx context.Context, shard *topology.Shard, lock migrate.Lock, when migrate.When) (bool, error) {
	flags := fmt.Sprint("c T", int64((lock.TTL+time.Second-1)/time.Second)+1)
	switch when {
	case migrate.IfFree:
		flags += " ME"
	case migrate.IfHeld:
		cas, held, err := st.casFlagOf(ctx, shard, lock.Name, lock.Token)
		if !held {
			return false, err
		}
		flags += cas
	}
	answers, err := st.exchange(ctx, shard, new(pipeline).set(ownKey(lock.Name), []byte(lock.Token), flags), "HD", "NS", "EX", "NF")
	if err != nil || answers[0].code != "HD" {
		return false, err
	}
	st.taken[shard] = takenLock{lock.Name, lock.Token, answers[0].casFlag()}
	return true, nil
}

func (st *store) checkLock(ctx context.Context, shard *topology.Shard, lock migrate.Lock) error {
	held, err := st.get(ctx, shard, lock.Name)
	if err == nil && string(held.data) != lock.Token {
		return migrate.ErrLockLost
	}
	return err
}

func (st *store) Unlock(ctx context.Context, shard *topology.Shard, prefix string, names ...string) error {
	reads, deletes := new(pipeline), new(pipeline)
	var read []string
	for _, name := range names {
		if taken := st.taken[shard]; taken.name == name && taken.token == prefix && taken.casFlag != "" {
			deletes.meta("md", ownKey(name), taken.casFlag)
		} else {
			reads, read = reads.meta("mg", ownKey(name), "v c"), append(read, name)
		}
	}
	answers, err := st.exchange(ctx, shard, reads, "VA", "EN")
	if err != nil {
		return err
	}
	for i, a := range answers {
		if a.code == "VA" && bytes.HasPrefix(a.data, []byte(prefix)) {
			deletes.meta("md", ownKey(read[i]), a.casFlag())
		}
	}
	_, err = st.exchange(ctx, shard, deletes, "HD", "NF", "EX")
	return err
}
