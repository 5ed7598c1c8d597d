package fleet

import (
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/ringproxy/ringproxy/config"
)

// inspectTime is how long an endpoint has to answer.
const inspectTime = 3 * time.Second

// A View is what one of etcd's members holds.
type View struct {
	ClusterID uint64
	// States lacks the pools that have none.
	States map[string]State
}

// Inspect reads some pools' states from one endpoint, and joins no fleet.
func Inspect(ctx context.Context, cfg config.Etcd, endpoint string, pools []string) (*View, error) {
	cfg.Endpoints, cfg.Lease = []string{endpoint}, inspectTime
	client, err := Connect(cfg)
	if err != nil {
		return nil, err
	}
	defer func() { _ = client.Close() }() // it has nothing in flight
	ctx, cancel := context.WithTimeout(ctx, inspectTime)
	defer cancel()
	view := &View{States: map[string]State{}}
	for _, pool := range pools {
		res, err := client.Get(ctx, cfg.Prefix+pool+"/"+stateKey)
		if err != nil {
			return nil, err
		}
		view.ClusterID = res.Header.ClusterId
		for _, kv := range res.Kvs {
			var state State
			if err := json.Unmarshal(kv.Value, &state); err != nil {
				return nil, fmt.Errorf("the record %s: %w", kv.Key, err)
			}
			view.States[pool] = state
		}
	}
	return view, nil
}
