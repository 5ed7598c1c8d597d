package redis

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// doubtPause lets a shard that has stalled run what a timed-out MIGRATE left it.
const doubtPause = 100 * time.Millisecond

func (st *store) Present(ctx context.Context, shard *topology.Shard, db int, keys []string) (int, error) {
	reply, err := st.demand(ctx, shard, db, append([]string{"EXISTS"}, keys...)...)
	n, _ := reply.Int()
	return int(n), err
}

func (st *store) Move(ctx context.Context, from, to *topology.Shard, db int, keys []string) error {
	target := to.Target()
	host, port, err := net.SplitHostPort(target.Address)
	if err != nil {
		return errors.New("MIGRATE cannot send to a unix socket; give the shard a TCP address")
	}
	if err := st.settle(ctx, []*topology.Shard{to}); err != nil {
		return err
	}
	// The source serves nobody while it waits, so it gives up before its clients would.
	command := []string{"MIGRATE", host, port, "", strconv.Itoa(db), strconv.FormatInt(st.timeout.Milliseconds()/2+1, 10)}
	if target.User != "" {
		command = append(command, "AUTH2", target.User, target.Password)
	} else if target.Password != "" {
		command = append(command, "AUTH", target.Password)
	}
	reply, err := st.ask(ctx, from, db, slices.Concat(command, []string{"KEYS"}, keys)...)
	switch text := reply.String(); {
	case err != nil || reply.HasCode("IOERR"):
		st.doubted[to] = from
	case !reply.IsError():
	case strings.Contains(text, "unknown command"): // which goes on to quote the password
		return errors.New("MIGRATE is not available")
	case !strings.Contains(text, "BUSYKEY"):
	case len(keys) == 1:
		// An earlier move was cut short, and the new owner's copy stands.
		_, err = st.demand(ctx, from, db, "UNLINK", keys[0])
		return err
	default:
		half := len(keys) / 2
		return errors.Join(st.Move(ctx, from, to, db, keys[:half]), st.Move(ctx, from, to, db, keys[half:]))
	}
	return errors.Join(err, refusal("MIGRATE", reply))
}

func (st *store) Settle(ctx context.Context) error {
	return st.settle(ctx, slices.Collect(maps.Keys(st.doubted)))
}

func (st *store) settle(ctx context.Context, targets []*topology.Shard) error {
	for _, to := range targets {
		if from := st.doubted[to]; from != nil {
			_, _ = st.ask(ctx, from, 0, "PING") // a source that is down sends nothing more
			if _, err := st.demand(ctx, to, 0, "PING"); err != nil {
				return err
			}
			time.Sleep(doubtPause)
			delete(st.doubted, to)
		}
	}
	return nil
}

func (st *store) Rehearse(ctx context.Context, from, to *topology.Shard) error {
	key, db := migrate.OwnKeyPrefix+rand.Text(), st.lastDB()
	if _, err := st.setOwn(ctx, from, key, time.Minute); err != nil {
		return err
	}
	err := st.Move(ctx, from, to, db, []string{key})
	if err != nil {
		_, _ = st.ask(ctx, from, db, "DEL", key) // it expires anyway
		if to.Target().TLS {
			err = fmt.Errorf("%w; MIGRATE speaks TLS only if its server has tls-cluster yes", err)
		}
		return err
	}
	if arrived, err := st.demand(ctx, to, db, "DEL", key); err != nil || arrived.String() != "1" {
		return errors.Join(err, errors.New("it reaches another server at that address than the proxy does"))
	}
	return st.copyFunctions(ctx, from, to)
}

// copyFunctions gives a shard the libraries that it lacks, since its new keys need them.
func (st *store) copyFunctions(ctx context.Context, from, to *topology.Shard) error {
	libraries, err := st.demand(ctx, from, 0, "FUNCTION", "LIST", "WITHCODE")
	for library := range libraries.All() {
		if err == nil && library.Get("library_name").String() != markerLibrary {
			var reply resp.Value
			if reply, err = st.ask(ctx, to, 0, "FUNCTION", "LOAD", library.Get("library_code").String()); !strings.Contains(reply.String(), "already exists") {
				err = errors.Join(err, refusal("FUNCTION LOAD", reply))
			}
		}
	}
	return err
}
