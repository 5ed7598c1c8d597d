package loop

import (
	"errors"
	"os"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// From the kernel's io_uring.h.
const (
	setupSubmitAll = 1 << 7 // Linux 5.18
	enterGetEvents = 1 << 0
	offsetEntries  = 0x10000000

	opSendmsg = 9
	opSend    = 26
	opRecv    = 27
)

type uringParams struct {
	sqEntries, cqEntries uint32
	flags                uint32
	_                    [7]uint32
	sq                   struct {
		head, tail, mask, _, _, _, array, _, _, _ uint32
	}
	cq struct {
		head, tail, mask, _, _, entries, _, _, _, _ uint32
	}
}

type submission struct {
	op            uint8
	_             [3]byte
	fd            int32
	_, address    uint64
	length, flags uint32
	index         uint64
	_             [3]uint64
}

type completion struct {
	index  uint64
	result int32
	_      uint32
}

// A uring makes many transfers in one system call. None of them can wait, so all are over
// when it returns, and the kernel never holds a buffer between calls.
type uring struct {
	fd             int
	mapped         [][]byte
	sqTail, cqHead *atomic.Uint32
	cqTail         *atomic.Uint32
	submissions    []submission
	completions    []completion
}

// newUring fails on an old kernel, and in a container that forbids io_uring.
func newUring() (*uring, error) {
	params := uringParams{flags: setupSubmitAll}
	fd, _, errno := unix.Syscall(unix.SYS_IO_URING_SETUP, maxTransfers, uintptr(unsafe.Pointer(&params)), 0)
	if errno != 0 {
		return nil, os.NewSyscallError("io_uring_setup", errno)
	}
	u := &uring{fd: int(fd)}
	mmap := func(offset int64, size uint32) ([]byte, error) {
		memory, err := unix.Mmap(u.fd, offset, int(size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_POPULATE)
		if err == nil {
			u.mapped = append(u.mapped, memory)
		}
		return memory, os.NewSyscallError("mmap", err)
	}
	queues, err := mmap(0, max(params.sq.array+4*params.sqEntries, params.cq.entries+uint32(unsafe.Sizeof(completion{}))*params.cqEntries))
	entries, entriesErr := mmap(offsetEntries, uint32(unsafe.Sizeof(submission{}))*params.sqEntries)
	if err = errors.Join(err, entriesErr); err != nil {
		u.close()
		return nil, err
	}
	word := func(offset uint32) *atomic.Uint32 { return (*atomic.Uint32)(unsafe.Pointer(&queues[offset])) }
	u.sqTail, u.cqHead, u.cqTail = word(params.sq.tail), word(params.cq.head), word(params.cq.tail)
	u.submissions = unsafe.Slice((*submission)(unsafe.Pointer(&entries[0])), params.sqEntries)
	u.completions = unsafe.Slice((*completion)(unsafe.Pointer(&queues[params.cq.entries])), params.cqEntries)
	for i := range params.sqEntries {
		word(params.sq.array + 4*i).Store(i)
	}
	return u, nil
}

// perform returns how many of the transfers it has made. If that is not all, the kernel
// has refused, and the uring is of no further use.
func (u *uring) perform(transfers []transfer) int {
	tail := u.sqTail.Load()
	for i := range transfers {
		t := &transfers[i]
		u.submissions[(tail+uint32(i))&uint32(len(u.submissions)-1)] = submission{
			op: t.op, fd: int32(t.socket.fd), address: uint64(uintptr(t.address)), length: uint32(t.length), flags: transferFlags, index: uint64(i),
		}
	}
	u.sqTail.Store(tail + uint32(len(transfers)))
	taken, _, errno := unix.RawSyscall6(unix.SYS_IO_URING_ENTER, uintptr(u.fd), uintptr(len(transfers)), 0, 0, 0, 0)
	if errno != 0 {
		return 0
	}
	head := u.cqHead.Load()
	for u.cqTail.Load()-head < uint32(taken) { // a kernel may leave one to finish on the way back
		_, _, _ = unix.Syscall6(unix.SYS_IO_URING_ENTER, uintptr(u.fd), 0, taken, enterGetEvents, 0, 0)
	}
	for i := range uint32(taken) {
		c := &u.completions[(head+i)&uint32(len(u.completions)-1)]
		transfers[c.index].n, transfers[c.index].errno = int(max(c.result, 0)), unix.Errno(max(-c.result, 0))
	}
	u.cqHead.Store(head + uint32(taken))
	return int(taken)
}

func (u *uring) close() {
	for _, memory := range u.mapped {
		_ = unix.Munmap(memory)
	}
	_ = unix.Close(u.fd)
}
