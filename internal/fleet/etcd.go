package fleet

import (
	"context"
	"errors"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/certs"
)

// Connect returns a client, without waiting for etcd to answer.
func Connect(cfg config.Etcd) (*clientv3.Client, error) {
	options := clientv3.Config{Endpoints: cfg.Endpoints, Username: cfg.User, Password: cfg.Password, DialTimeout: cfg.Lease, Logger: zap.NewNop()}
	if cfg.TLS != (config.ClientTLS{}) || strings.HasPrefix(cfg.Endpoints[0], "https:") {
		var err error
		if options.TLS, err = certs.Client(cfg.TLS).Load(); err != nil {
			return nil, err
		}
	}
	// Left to itself it would try ever more rarely, and be minutes late after an outage.
	options.DialOptions = []grpc.DialOption{grpc.WithConnectParams(grpc.ConnectParams{
		Backoff: backoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: time.Second}, MinConnectTimeout: cfg.Lease,
	})}
	return clientv3.New(options)
}

type etcd struct{ client *clientv3.Client }

// NewRegistry returns the Registry that a client reaches.
func NewRegistry(client *clientv3.Client) Registry { return etcd{client} }

func (e etcd) Get(ctx context.Context, prefix string) (revision int64, entries []Entry, err error) {
	res, err := e.client.Get(ctx, prefix, clientv3.WithPrefix())
	if err != nil {
		return 0, nil, err
	}
	for _, kv := range res.Kvs {
		entries = append(entries, Entry{string(kv.Key), string(kv.Value), Lease(kv.Lease), kv.ModRevision})
	}
	return res.Header.Revision, entries, nil
}

func (e etcd) Commit(ctx context.Context, conditions []Condition, changes ...Entry) (bool, error) {
	var tests []clientv3.Cmp
	for _, c := range conditions {
		switch c.Test {
		case ChangedAt:
			tests = append(tests, clientv3.Compare(clientv3.ModRevision(c.Key), "=", c.Value))
		case HeldBy:
			tests = append(tests, clientv3.Compare(clientv3.LeaseValue(c.Key), "=", c.Value))
		case NoneChangedAfter:
			tests = append(tests, clientv3.Compare(clientv3.ModRevision(c.Key), "<", c.Value+1).WithPrefix())
		}
	}
	var ops []clientv3.Op
	for _, change := range changes {
		if change.Value == "" {
			ops = append(ops, clientv3.OpDelete(change.Key))
		} else {
			ops = append(ops, clientv3.OpPut(change.Key, change.Value, clientv3.WithLease(clientv3.LeaseID(change.Lease))))
		}
	}
	res, err := e.client.Txn(ctx).If(tests...).Then(ops...).Commit()
	return err == nil && res.Succeeded, leaseError(err)
}

func (e etcd) Watch(ctx context.Context, prefix string, changed func()) {
	for range e.client.Watch(ctx, prefix, clientv3.WithPrefix()) {
		changed()
	}
}

func (e etcd) Grant(ctx context.Context, ttl time.Duration) (Lease, error) {
	res, err := e.client.Grant(ctx, int64(ttl/time.Second))
	if err != nil {
		return 0, err
	}
	return Lease(res.ID), nil
}

func (e etcd) KeepAlive(ctx context.Context, lease Lease) error {
	_, err := e.client.KeepAliveOnce(ctx, clientv3.LeaseID(lease))
	return leaseError(err)
}

func (e etcd) Revoke(ctx context.Context, lease Lease) error {
	_, err := e.client.Revoke(ctx, clientv3.LeaseID(lease))
	return leaseError(err)
}

func leaseError(err error) error {
	if errors.Is(err, rpctypes.ErrLeaseNotFound) {
		return ErrNoLease
	}
	return err
}
