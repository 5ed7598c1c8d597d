package e2e

import (
	"crypto/tls"
	"fmt"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/certs"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

// An identity is a self-signed certificate for 127.0.0.1, and so its own authority.
type identity struct{ cert, key string }

func newIdentity(t *testing.T) identity {
	cert, key := testenv.Certificate(t)
	return identity{cert, key}
}

func (id identity) yaml() string { return fmt.Sprintf("cert_file: %q, key_file: %q", id.cert, id.key) }

// startPerhapsSecure returns the addresses of shards, which are their TLS ports under make test-tls.
func startPerhapsSecure(t *testing.T, n int, args ...string) (addrs []string) {
	if !testenv.WithTLS() {
		return addrsOf(startShards(t, n, args...))
	}
	for range n {
		id, addr := newIdentity(t), testenv.FreeAddr(t)
		testenv.StartRedis(t, append([]string{"--tls-port", portOf(addr), "--tls-cert-file", id.cert, "--tls-key-file", id.key, "--tls-auth-clients", "no"}, args...)...)
		testenv.Secure(t, addr)
		addrs = append(addrs, addr)
	}
	return addrs
}

func dialTLS(t *testing.T, addr string, server, client identity) (*testenv.Conn, error) {
	cfg, err := certs.Client{CAFile: server.cert, CertFile: client.cert, KeyFile: client.key}.Load()
	testenv.Check(t, err)
	nc, err := (&tls.Dialer{Config: cfg}).DialContext(t.Context(), "tcp", addr)
	if err != nil {
		return nil, err
	}
	c := testenv.Wrap(t, nc)
	_, _ = c.Write([]byte("PING\n")) // in TLS 1.3 a refusal shows only on reading
	_, err = c.Next()
	return c, err
}

func TestClientsUseMutualTLSAndCertificatesReload(t *testing.T) {
	server, renewed, client := newIdentity(t), newIdentity(t), newIdentity(t)
	setting := func(id identity) string { return fmt.Sprintf("tls: {%s, client_ca_file: %q}", id.yaml(), client.cert) }
	f := start(t, setting(server), "limits: {login_timeout: 2s}")
	silent := f.dial()
	c, err := dialTLS(t, f.addr, server, client)
	testenv.Check(t, err)
	big := strings.Repeat("v", 3<<20)
	dialogue(t, c, "MSET @a "+big+" @b 2 → +OK\nGET @b → $1 2\nGET @a → $3145728 "+big)

	for name, id := range map[string]identity{"none": {}, "a stranger's": server} {
		if _, err := dialTLS(t, f.addr, server, id); err == nil {
			t.Errorf("a client with %s certificate got in", name)
		}
	}
	equal(t, "plain text", converse(t, f.addr, "FLUSHALL\r\n"), "")

	f.reload(addrsOf(f.shards), setting(renewed))
	_, err = dialTLS(t, f.addr, renewed, client)
	testenv.Check(t, err)
	c.Want("DBSIZE", ":2")
	silent.ExpectClosed()
	f.awaitMetric(4, "clients_dropped_total", `reason="tls_handshake"`)
}

func TestShardsAreVerifiedByDefault(t *testing.T) {
	server, client, addr := newIdentity(t), newIdentity(t), testenv.FreeAddr(t)
	testenv.StartRedis(t, "--tls-port", portOf(addr), "--tls-cert-file", server.cert, "--tls-key-file", server.key, "--tls-ca-cert-file", client.cert)
	trusts := fmt.Sprintf("ca_file: %q, ", server.cert)
	for setting, want := range map[string]string{
		trusts + client.yaml():                               "+OK",
		"insecure_skip_verify: true, " + client.yaml():       "+OK",
		client.yaml():                                        "-SHARDDOWN shard 'a' is unavailable (tls: failed to verify certificate...",
		trusts + "server_name: other.test, " + client.yaml(): "-SHARDDOWN shard 'a' is unavailable (tls: failed to verify certificate...",
		trusts: "-SHARDDOWN ...",
	} {
		startAt(t, []string{"rediss://" + addr}, "shard_tls: {"+setting+"}").dial().Want("SET k v", want)
	}
}
