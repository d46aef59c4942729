package dirnotify

import (
	"bytes"
	"encoding/binary"
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// inotify is used directly, since fsnotify cannot tell a file that was renamed in
// or closed from one that was only just created.
type inotify struct {
	file   *os.File
	buffer []byte
}

func open(dir string) (source, error) {
	const wanted = unix.IN_CREATE | unix.IN_MODIFY | unix.IN_CLOSE_WRITE | unix.IN_MOVED_TO |
		unix.IN_MOVE_SELF | unix.IN_DELETE_SELF | unix.IN_ONLYDIR | unix.IN_EXCL_UNLINK
	fd, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("inotify_init1", err)
	}
	if _, err := unix.InotifyAddWatch(fd, dir, wanted); err != nil {
		return nil, errors.Join(os.NewSyscallError("inotify_add_watch", err), unix.Close(fd))
	}
	return &inotify{file: os.NewFile(uintptr(fd), "inotify"), buffer: make([]byte, 64<<10)}, nil
}

func (n *inotify) close() { _ = n.file.Close() } // only read

func (n *inotify) read() ([]Event, error) {
	size, err := n.file.Read(n.buffer)
	if err != nil {
		return nil, err
	}
	var events []Event
	for rest := n.buffer[:size]; len(rest) >= unix.SizeofInotifyEvent; {
		// Each record is a watch, a mask, a cookie and a length, then a padded name.
		mask, end := binary.NativeEndian.Uint32(rest[4:]), unix.SizeofInotifyEvent+binary.NativeEndian.Uint32(rest[12:])
		name := bytes.TrimRight(rest[unix.SizeofInotifyEvent:end], "\x00")
		events = append(events, Event{Op: opOf(mask), Name: string(name)})
		rest = rest[end:]
	}
	return events, nil
}

func opOf(mask uint32) Op {
	switch {
	case mask&unix.IN_MOVED_TO != 0:
		return MovedIn
	case mask&unix.IN_CLOSE_WRITE != 0:
		return Closed
	case mask&unix.IN_MODIFY != 0:
		return Written
	case mask&unix.IN_CREATE != 0:
		return Created
	}
	return Lost
}
