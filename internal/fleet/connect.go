package fleet

import (
	"strings"
	"time"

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
