package claim

import (
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	reapBatch = 64
	// maxUnreaped is within what one message can carry (SCM_MAX_FD).
	maxUnreaped = 250
	reapDelay   = 20 * time.Millisecond
)

// A reaper closes deleted files in batches. The last close of such a file frees its
// blocks, and may wait for the disk to discard them. Each wait is too short for Go's
// scheduler to put the processor to other use, and together they took a third of
// the time of a backlog. A batch waits once, in one system call.
type reaper struct {
	mu      sync.Mutex
	fds     []int
	timer   *time.Timer
	stopped bool
	// reaping keeps the batches apart, and lets stop wait for the last.
	reaping sync.Mutex
}

// add takes over the descriptor of a deleted file, unless it returns false.
func (r *reaper) add(fd int) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.stopped || len(r.fds) == maxUnreaped {
		return false
	}
	r.fds = append(r.fds, fd)
	switch {
	case r.timer == nil:
		r.timer = time.AfterFunc(reapDelay, r.reap)
	case len(r.fds) == 1:
		r.timer.Reset(reapDelay)
	case len(r.fds) == reapBatch:
		r.timer.Reset(0)
	}
	return true
}

func (r *reaper) reap() {
	r.reaping.Lock()
	defer r.reaping.Unlock()
	r.mu.Lock()
	fds := r.fds
	r.fds = nil
	r.mu.Unlock()
	closeTogether(fds)
}

func (r *reaper) stop() {
	r.mu.Lock()
	if r.stopped = true; r.timer != nil {
		r.timer.Stop()
	}
	r.mu.Unlock()
	r.reap()
}

// closeTogether parks the files in a socket, so that closing their descriptors is
// cheap and closing the socket does the real work for all. If they cannot be
// parked, they are simply closed one by one.
func closeTogether(fds []int) {
	if len(fds) > 1 {
		if pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0); err == nil {
			_ = unix.Sendmsg(pair[0], []byte{0}, unix.UnixRights(fds...), nil, 0)
			fds = append(fds, pair[0], pair[1])
		}
	}
	for _, fd := range fds {
		_ = unix.Close(fd) // nothing was written
	}
}
