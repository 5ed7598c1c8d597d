package testenv

import (
	"os/exec"
	"testing"

	"github.com/ringproxy/ringproxy/internal/localshard"
)

// An Etcd is a real one, of one member, that lives no longer than its test.
type Etcd struct {
	*localshard.Process
	Addr, Dir string

	t    testing.TB
	args []string
}

// StartEtcd starts one whose clients use a scheme, http or https, with extra arguments.
func StartEtcd(t testing.TB, scheme string, args ...string) *Etcd {
	t.Helper()
	Need(t, "etcd")
	e := &Etcd{Addr: FreeAddr(t), t: t}
	url, peer := scheme+"://"+e.Addr, "http://"+FreeAddr(t)
	e.args = append([]string{"--listen-client-urls", url, "--advertise-client-urls", url,
		"--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer, "--initial-cluster", "default=" + peer}, args...)
	e.StartFrom(t.TempDir())
	return e
}

// StartFrom starts it again, once it has been killed, with the data in a folder.
func (e *Etcd) StartFrom(dir string) {
	e.t.Helper()
	process, err := localshard.Start(exec.CommandContext(e.t.Context(), "etcd", append(e.args, "--data-dir", dir)...), localshard.Listening(e.Addr))
	Check(e.t, err)
	e.t.Cleanup(process.Kill)
	e.Process, e.Dir = process, dir
}
