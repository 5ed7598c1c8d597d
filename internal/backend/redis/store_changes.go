package redis

import (
	"context"

	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// Track has a connection of its own, which outlasts the store.
func (st *store) Track(ctx context.Context, shard *topology.Shard, changed func(key string)) (func(context.Context) error, error) {
	c, err := st.dial(ctx, shard)
	if err != nil {
		return nil, err
	}
	replies, err := c.run(ctx, st.timeout, command("HELLO", "3").add("CLIENT", "TRACKING", "on", "BCAST"))
	for i := 0; err == nil && i < len(replies); i++ {
		err = failure("CLIENT TRACKING", replies[i])
	}
	if err != nil {
		c.Close()
		return nil, err
	}
	ended := make(chan error, 1)
	go func() {
		ended <- c.Stream(context.WithoutCancel(ctx), 0, nil, func(frame []byte) (more bool, err error) {
			reply := resp.Value(frame)
			for key := range reply.At(1).All() {
				changed(key.String())
			}
			return reply.Kind() == '>', failure("PING", reply)
		})
	}()
	// A server sends a write's invalidation no later than it sends that write's reply.
	return func(ctx context.Context) error {
		defer c.Close()
		defer context.AfterFunc(ctx, c.Close)()
		if c.Send(resp.Command("PING")) != nil {
			c.Close()
		}
		if err := <-ended; err != nil {
			return err
		}
		return c.Reaches(shard, c.server)
	}, nil
}
