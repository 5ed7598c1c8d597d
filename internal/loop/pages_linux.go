package loop

import (
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// discardPages gives the kernel back the memory of a slice that will not be read again.
func discardPages(b []byte) {
	page := os.Getpagesize()
	b = b[-uintptr(unsafe.Pointer(&b[0]))%uintptr(page):]
	_ = unix.Madvise(b[:len(b)/page*page], unix.MADV_DONTNEED) // or else the garbage collector will, later
}
