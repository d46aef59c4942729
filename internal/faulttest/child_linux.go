//go:build amd64 || arm64

package faulttest

import (
	"errors"
	"os"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

// socketFD is the child's end of the socket over which it hands its parent the filter.
const socketFD = 3

// watched gives the kind of each system call that the parent is asked about.
func watched() map[int32]Kind {
	return map[int32]Kind{
		unix.SYS_WRITE: Write, unix.SYS_PWRITE64: Write, unix.SYS_FTRUNCATE: Write,
		unix.SYS_FSYNC: Sync, unix.SYS_FDATASYNC: Sync,
		unix.SYS_RENAMEAT: Rename, unix.SYS_RENAMEAT2: Rename,
		unix.SYS_UNLINKAT: Remove, unix.SYS_MKDIRAT: Mkdir,
	}
}

// Submit is called by a child of [Run] before the work that is to be tested.
func Submit() error {
	program := []unix.SockFilter{{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS}} // the call's number
	for number := range watched() {
		program = append(program,
			unix.SockFilter{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: uint32(number), Jf: 1},
			unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_USER_NOTIF})
	}
	program = append(program, unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ALLOW})

	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err != nil {
		return os.NewSyscallError("prctl", err)
	}
	const flags = unix.SECCOMP_FILTER_FLAG_NEW_LISTENER | unix.SECCOMP_FILTER_FLAG_TSYNC |
		unix.SECCOMP_FILTER_FLAG_TSYNC_ESRCH | unix.SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV
	filter := unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]}
	listener, _, errno := unix.RawSyscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, flags, uintptr(unsafe.Pointer(&filter)))
	if errno != 0 {
		return os.NewSyscallError("seccomp", errno)
	}
	return errors.Join(unix.Sendmsg(socketFD, []byte{0}, unix.UnixRights(int(listener)), nil, 0), unix.Close(int(listener)))
}
