package redis

import (
	"cmp"
	"context"

	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// Track has connections of its own, which outlast the store.
func (st *store) Track(ctx context.Context, shard *topology.Shard, changed func(key string)) (func(context.Context) error, error) {
	c, err := st.newCrew(shard)
	if err != nil {
		return nil, err
	}
	ends, err := onAll(ctx, c.servers, func(s *server) (<-chan error, error) { return s.track(ctx, changed) })
	if err != nil {
		c.close()
		return nil, err
	}
	// A server sends a write's invalidation no later than it sends that write's reply.
	return func(ctx context.Context) (err error) {
		defer c.close()
		defer context.AfterFunc(ctx, c.close)()
		for _, s := range c.servers {
			if s.Send(resp.Command("PING")) != nil {
				s.Close()
			}
		}
		for _, ended := range ends {
			err = cmp.Or(err, <-ended)
		}
		return cmp.Or(err, c.reaches(shard))
	}, nil
}

// track goes on until the server has answered one more command.
func (s *server) track(ctx context.Context, changed func(key string)) (<-chan error, error) {
	if _, err := s.demand(ctx, "CLIENT TRACKING", command("HELLO", "3").add("CLIENT", "TRACKING", "on", "BCAST")); err != nil {
		return nil, err
	}
	ended := make(chan error, 1)
	go func() {
		ended <- s.Stream(context.WithoutCancel(ctx), 0, nil, func(frame []byte) (more bool, err error) {
			reply := resp.Value(frame)
			for key := range reply.At(1).All() {
				changed(key.String())
			}
			return reply.Kind() == '>', failure("PING", reply)
		})
	}()
	return ended, nil
}
