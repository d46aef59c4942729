package disk

import "golang.org/x/sys/unix"

// unmapPages takes a shared, read-only mapping's pages out of the process. They
// stay in the kernel's cache, and come back when they are next read.
func unmapPages(address uintptr, size int64) {
	_, _, _ = unix.Syscall(unix.SYS_MADVISE, address, uintptr(size), unix.MADV_DONTNEED) // it is only advice
}
