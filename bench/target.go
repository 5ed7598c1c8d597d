package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// A target is something that takes load: a proxy or, with no pid, a shard itself.
type target struct {
	name, addr string
	pid        int
	admin      string
	tls        bool
}

// cpuTime adds up the time that the process's threads have run, in the kernel too.
func (t *target) cpuTime() (total time.Duration, err error) {
	if t.pid == 0 {
		return 0, nil
	}
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", t.pid)) // the pattern is valid
	if len(threads) == 0 {
		return 0, fmt.Errorf("%s: /proc has no process %d", t.name, t.pid)
	}
	for _, path := range threads {
		text, err := os.ReadFile(path)
		if err != nil {
			return 0, err
		}
		var ran time.Duration
		if _, err := fmt.Sscan(string(text), &ran); err != nil {
			return 0, fmt.Errorf("%s: %w", path, err)
		}
		total += ran
	}
	return total, nil
}

// A memoryKind is a line of a process's status.
type memoryKind string

const (
	resident memoryKind = "VmRSS:"
	peak     memoryKind = "VmHWM:"
)

func (t *target) memoryMiB(kind memoryKind) (float64, error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", t.pid))
	if err != nil {
		return 0, err
	}
	_, rest, _ := strings.Cut(string(status), string(kind))
	var kiB float64
	_, err = fmt.Sscan(rest, &kiB)
	return kiB / 1024, err
}
