// Package localshard runs throwaway servers on loopback, for the demo, the tests
// and the benchmark.
package localshard

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"sync"
	"time"
)

const startTimeout = 20 * time.Second

// A Process is a child. On Linux it is killed when this process dies, and does
// not get the terminal's signals.
type Process struct {
	cmd    *exec.Cmd
	exited chan struct{}
	output output
}

// Start runs cmd and waits until ready reports true. Output that cmd does not
// send elsewhere is kept.
func Start(cmd *exec.Cmd, ready func(*Process) bool) (*Process, error) {
	p := &Process{cmd: cmd, exited: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout = &p.output
	}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = childAttributes()
	}
	cmd.Stderr, cmd.WaitDelay = &p.output, time.Second
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	go func() {
		_ = cmd.Wait() // Wait returns the exit status
		close(p.exited)
	}()
	deadline := time.After(startTimeout)
	for !ready(p) {
		select {
		case <-p.exited:
			return nil, fmt.Errorf("%s exited at once: %s", cmd.Path, p.Output())
		case <-deadline:
			p.Kill()
			return nil, fmt.Errorf("%s was not ready in %v: %s", cmd.Path, startTimeout, p.Output())
		case <-time.After(2 * time.Millisecond):
		}
	}
	return p, nil
}

// Listening is a readiness check for Start: something accepts on the TCP address.
func Listening(addr string) func(*Process) bool {
	return func(*Process) bool {
		conn, err := new(net.Dialer).DialContext(context.Background(), "tcp", addr)
		return err == nil && conn.Close() == nil
	}
}

// PID returns the process's id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Signal sends the process a signal.
func (p *Process) Signal(sig os.Signal) error { return p.cmd.Process.Signal(sig) }

// Wait waits for the process to end and returns its exit status.
func (p *Process) Wait() int {
	<-p.exited
	return p.cmd.ProcessState.ExitCode()
}

// Kill ends the process and waits for it.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill() // it may have ended already
	<-p.exited
}

// Output returns what the process has printed, up to a limit.
func (p *Process) Output() string {
	p.output.mu.Lock()
	defer p.output.mu.Unlock()
	return string(p.output.text)
}

type output struct {
	mu   sync.Mutex
	text []byte
}

func (o *output) Write(b []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.text) < 1<<20 {
		o.text = append(o.text, b...)
	}
	return len(b), nil
}
