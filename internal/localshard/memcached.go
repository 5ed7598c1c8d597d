package localshard

import (
	"context"
	"net"
	"os"
	"os/exec"
)

// Memcached starts a memcached. Extra arguments override its defaults.
func Memcached(addr string, args ...string) (*Process, error) {
	host, port, err := net.SplitHostPort(addr)
	if err != nil {
		return nil, err
	}
	args = append([]string{"-l", host, "-p", port, "-U", "0", "-t", "1"}, args...)
	cmd := exec.CommandContext(context.Background(), "memcached", args...)
	// As root it would change its user itself, and so no longer die with this process.
	if cmd.SysProcAttr = childAttributes(); os.Geteuid() == 0 {
		dropRoot(cmd.SysProcAttr)
	}
	return Start(cmd, Listening(addr))
}
