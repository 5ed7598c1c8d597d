package localshard

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"runtime"
	"strconv"
	"sync"
	"syscall"
)

// The ports are below those that systems give to outgoing connections.
const firstPort, blocks, blockSize = 12000, 400, 50

// ports are handed out from blocks. A process claims a block for as long as it lives, by binding the
// first port for UDP, so that two test binaries cannot be given one port.
var ports struct {
	sync.Mutex
	claims    []net.PacketConn
	next, end int
}

func loopback(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }

// FreeAddr returns a loopback address that nothing listens on, and that it has not returned before,
// in this process or another that is running.
func FreeAddr() (string, error) {
	ports.Lock()
	defer ports.Unlock()
	var listen net.ListenConfig
	for range 10 * blocks {
		if ports.next == ports.end {
			first := firstPort + blockSize*rand.N(blocks)
			claim, err := listen.ListenPacket(context.Background(), "udp", loopback(first))
			if err != nil {
				continue
			}
			ports.claims, ports.next, ports.end = append(ports.claims, claim), first, first+blockSize
		}
		addr := loopback(ports.next)
		ports.next++
		if isFree(addr) {
			return addr, nil
		}
	}
	return "", errors.New("found no free port on 127.0.0.1")
}

func isFree(addr string) bool {
	// A child that was forked now would keep the port until it had started. Elsewhere, net takes this lock itself.
	if runtime.GOOS == "linux" {
		syscall.ForkLock.RLock()
		defer syscall.ForkLock.RUnlock()
	}
	l, err := new(net.ListenConfig).Listen(context.Background(), "tcp", addr)
	return err == nil && l.Close() == nil
}
