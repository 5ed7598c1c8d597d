// Package testenv gives tests real servers, raw connections to them and ways to
// wait. Only tests import it.
package testenv

import (
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/localshard"
)

// Patience is how long a test waits for something that should happen at once.
const Patience = 30 * time.Second

// Missing skips the test for want of something, or fails it under make test.
func Missing(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("TEST_REQUIRE_SERVERS") != "" {
		t.Fatalf("%s is not installed", what)
	}
	t.Skipf("%s is not installed; make test installs it", what)
}

// Need calls Missing unless the programs are installed.
func Need(t testing.TB, programs ...string) {
	t.Helper()
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			Missing(t, program)
		}
	}
}

// Eventually waits until the condition holds.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	Within(t, Patience, what, holds)
}

// Within is Eventually with another limit. It asks less often as time passes, so that tests which
// wait leave the processors to those which work.
func Within(t testing.TB, limit time.Duration, what string, holds func() bool) {
	t.Helper()
	for began := time.Now(); !holds(); time.Sleep(min(2*time.Millisecond+time.Since(began)/8, 250*time.Millisecond)) {
		if time.Since(began) > limit {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// Check ends the test if err is not nil.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// FreeAddr returns a loopback address that nothing listens on.
func FreeAddr(t testing.TB) string {
	t.Helper()
	addr, err := localshard.FreeAddr()
	Check(t, err)
	return addr
}

// A Server is a real redis-server or memcached that lives no longer than its test.
type Server struct {
	*localshard.Process
	Addr string

	t     testing.TB
	start func(addr string) (*localshard.Process, error)
}

// StartRedis starts a server with extra command-line arguments.
func StartRedis(t testing.TB, args ...string) *Server {
	t.Helper()
	return StartRedisFrom(t, "redis-server", args...)
}

// StartRedisFrom is StartRedis for another binary.
func StartRedisFrom(t testing.TB, binary string, args ...string) *Server {
	t.Helper()
	Need(t, binary)
	return startServer(t, func(addr string) (*localshard.Process, error) { return localshard.RedisFrom(binary, addr, args...) })
}

// StartMemcached starts a server with extra command-line arguments.
func StartMemcached(t testing.TB, args ...string) *Server {
	t.Helper()
	Need(t, "memcached")
	return startServer(t, func(addr string) (*localshard.Process, error) { return localshard.Memcached(addr, args...) })
}

func startServer(t testing.TB, start func(string) (*localshard.Process, error)) *Server {
	t.Helper()
	r := &Server{t: t, start: start}
	// Another test binary may take the port first.
	var err error
	for range 3 {
		r.Addr = FreeAddr(t)
		if r.Process, err = start(r.Addr); err == nil {
			break
		}
	}
	Check(t, err)
	t.Cleanup(func() { r.Kill() })
	return r
}

// Restart kills the server, if it runs, and starts another on the same port.
func (r *Server) Restart() {
	r.t.Helper()
	r.Kill()
	process, err := r.start(r.Addr)
	Check(r.t, err)
	r.Process = process
}
