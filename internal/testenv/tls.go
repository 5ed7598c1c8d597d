package testenv

import (
	"crypto/tls"
	"os"
	"sync"
	"testing"

	"github.com/ringproxy/ringproxy/internal/localshard"
)

// WithTLS reports whether tests that have no TLS of their own are to use it, as make test-tls asks.
func WithTLS() bool { return os.Getenv("TEST_TLS") != "" }

// secured has the addresses at which Dial shakes hands.
var secured sync.Map

// Secure makes Dial use TLS at an address, until the test ends.
func Secure(t testing.TB, addr string) {
	secured.Store(addr, true)
	t.Cleanup(func() { secured.Delete(addr) })
}

// IsSecure reports whether Dial uses TLS at an address.
func IsSecure(addr string) bool {
	_, ok := secured.Load(addr)
	return ok
}

// Certificate returns the files of one for 127.0.0.1, which is its own authority.
func Certificate(t testing.TB) (certFile, keyFile string) {
	t.Helper()
	certFile, keyFile, err := localshard.Certificate(t.TempDir())
	Check(t, err)
	return certFile, keyFile
}

// ServerTLS is the configuration of a server with a new certificate.
func ServerTLS(t testing.TB) *tls.Config {
	t.Helper()
	certificate, err := tls.LoadX509KeyPair(Certificate(t))
	Check(t, err)
	return &tls.Config{Certificates: []tls.Certificate{certificate}}
}

// Trusting is the configuration of a client that takes any certificate.
func Trusting() *tls.Config { return &tls.Config{InsecureSkipVerify: true} }
