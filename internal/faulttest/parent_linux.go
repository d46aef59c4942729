//go:build amd64 || arm64

package faulttest

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/mailroot/mailroot/internal/mailtest"
)

// A Kind is a family of system calls.
type Kind string

// The kinds.
const (
	Write  Kind = "write"
	Sync   Kind = "sync"
	Rename Kind = "rename"
	Remove Kind = "remove"
	Mkdir  Kind = "mkdir"
)

// A Call is a system call that the child is about to make.
type Call struct {
	Kind Kind
	Path string
}

// ErrKill is the answer that kills the child before it makes the call.
var ErrKill = errors.New("kill")

// Run runs cmd, which must call [Submit], and returns how it ended. Each call on
// a file under root waits for decide: nil lets it go ahead, a syscall.Errno fails
// it, and [ErrKill] kills the child.
func Run(t testing.TB, cmd *exec.Cmd, root string, decide func(Call) error) error {
	t.Helper()
	listener := start(t, cmd)
	defer func() { _ = unix.Close(listener) }()
	exited := make(chan error, 1)
	go func() { exited <- cmd.Wait() }()
	for {
		request, ok := receive(listener)
		if !ok {
			return <-exited
		}
		var verdict error
		if call := request.call(); strings.HasPrefix(call.Path, root) {
			verdict = decide(call)
		}
		if errors.Is(verdict, ErrKill) {
			mailtest.Must(t, cmd.Process.Kill())
			return <-exited
		}
		answer := response{id: request.id, flags: unix.SECCOMP_USER_NOTIF_FLAG_CONTINUE}
		if errno, ok := errors.AsType[syscall.Errno](verdict); ok {
			answer = response{id: request.id, errno: -int32(errno)}
		}
		_ = ioctl(listener, unix.SECCOMP_IOCTL_NOTIF_SEND, unsafe.Pointer(&answer)) // the child may have gone
	}
}

func start(t testing.TB, cmd *exec.Cmd) (listener int) {
	t.Helper()
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	mailtest.Must(t, err)
	defer func() { _ = unix.Close(pair[0]) }()
	cmd.ExtraFiles = []*os.File{os.NewFile(uintptr(pair[1]), "faulttest")}
	mailtest.Must(t, errors.Join(cmd.Start(), cmd.ExtraFiles[0].Close()))

	control := make([]byte, unix.CmsgSpace(4))
	_, size, _, _, err := unix.Recvmsg(pair[0], make([]byte, 1), control, unix.MSG_CMSG_CLOEXEC)
	mailtest.Must(t, err)
	if size == 0 {
		mailtest.Unavailable(t, fmt.Sprint("the child could not set a seccomp filter, which needs Linux 5.19: ", cmd.Wait()))
	}
	messages, err := unix.ParseSocketControlMessage(control[:size])
	mailtest.Must(t, err)
	fds, err := unix.ParseUnixRights(&messages[0])
	mailtest.Must(t, err)
	return fds[0]
}

// request is struct seccomp_notif.
type request struct {
	id        uint64
	thread, _ uint32
	number, _ int32
	_         uint64
	args      [6]uint64
}

// response is struct seccomp_notif_resp.
type response struct {
	id    uint64
	_     int64
	errno int32
	flags uint32
}

func ioctl(fd int, command uintptr, argument unsafe.Pointer) error {
	for {
		switch _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), command, uintptr(argument)); errno {
		case 0:
			return nil
		case unix.EINTR:
		default:
			return errno
		}
	}
}

// receive returns the next call, or false once the child has gone.
func receive(listener int) (request, bool) {
	for {
		fds := []unix.PollFd{{Fd: int32(listener), Events: unix.POLLIN}}
		if _, err := unix.Poll(fds, -1); err == nil && fds[0].Revents&unix.POLLHUP != 0 {
			return request{}, false
		}
		var r request
		if fds[0].Revents&unix.POLLIN != 0 && ioctl(listener, unix.SECCOMP_IOCTL_NOTIF_RECV, unsafe.Pointer(&r)) == nil {
			return r, true
		}
	}
}

func (r request) call() Call {
	kind := watched()[r.number]
	path, _ := os.Readlink(fmt.Sprintf("/proc/%d/fd/%d", r.thread, int32(r.args[0])))
	if kind == Write || kind == Sync {
		return Call{kind, path}
	}
	// The others take a directory and a name in it.
	name := make([]byte, unix.PathMax)
	if memory, err := os.Open(fmt.Sprintf("/proc/%d/mem", r.thread)); err == nil {
		_, _ = memory.ReadAt(name, int64(r.args[1])) // it may be cut short, after the name's end
		_ = memory.Close()
	}
	if name, _, _ = bytes.Cut(name, []byte{0}); filepath.IsAbs(string(name)) {
		return Call{kind, string(name)}
	}
	return Call{kind, filepath.Join(path, string(name))}
}
