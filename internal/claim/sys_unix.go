//go:build unix

package claim

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// Files are bare descriptors opened relative to the directory's, since os.File
// would add several system calls and a walk of the whole path to each.

type dirHandle struct {
	file   *os.File
	fd     int
	remote bool
	reaper reaper
	// Set once the kernel has refused a short cut, so that it is not tried again.
	plainOpen, plainStat atomic.Bool
}

type fileHandle struct {
	fd       int
	locked   bool
	deleted  bool
	unprobed bool // the kernel will not say who is writing
}

const openFlags = unix.O_NOFOLLOW | unix.O_NONBLOCK | unix.O_NOCTTY | unix.O_CLOEXEC

func (d *Dir) openDir() (err error) {
	if d.file, err = os.OpenFile(d.path, os.O_RDONLY|unix.O_DIRECTORY, 0); err != nil {
		return err
	}
	if d.opened, err = d.file.Stat(); err != nil {
		return errors.Join(err, d.file.Close())
	}
	d.fd = int(d.file.Fd())
	d.remote = isRemote(d.fd)
	return nil
}

// Close closes the directory, which nothing may use afterwards.
func (d *Dir) Close() {
	d.reaper.stop()
	_ = d.file.Close() // only read
}

// Remote reports whether modification times may come from another machine's clock.
func (d *Dir) Remote() bool { return d.remote }

func (d *Dir) openListing() (*os.File, error) {
	fd, err := d.openAt(".", unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC)
	if err != nil {
		return nil, d.describe(OpList, "", err)
	}
	return os.NewFile(uintptr(fd), d.path), nil
}

func (d *Dir) sync() error {
	if err := d.file.Sync(); !errors.Is(err, unix.EINVAL) && !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	return nil // network file systems, whose servers order these changes themselves
}

func (d *Dir) openAt(name string, flags int) (fd int, err error) {
	err = retry(func() (err error) {
		fd, err = unix.Openat(d.fd, name, flags, 0)
		return err
	})
	return fd, err
}

// basicStat describes a name in the directory fd, or with no name, fd itself.
func basicStat(fd int, name string) (Info, error) {
	var s unix.Stat_t
	err := retry(func() error {
		if name == "" {
			return unix.Fstat(fd, &s)
		}
		return unix.Fstatat(fd, name, &s, unix.AT_SYMLINK_NOFOLLOW)
	})
	return Info{
		Stamp: Stamp{Size: s.Size, modified: s.Mtim.Nano()},
		Inode: s.Ino, regular: s.Mode&unix.S_IFMT == unix.S_IFREG,
		links: uint32(s.Nlink), owner: s.Uid, changed: s.Ctim.Nano(),
	}, err
}

func (d *Dir) stat(name string) (Info, error)      { return d.statAt(d.fd, name) }
func (f *File) stat() (Info, error)                { return f.dir.statAt(f.fd, "") }
func (f *File) statName(name string) (Info, error) { return f.dir.stat(name) }

func (f *File) open() (err error) {
	flags := unix.O_RDONLY | openFlags
	if !f.dir.plainOpen.Load() {
		flags |= noAccessTime
	}
	f.fd, err = f.dir.openAt(f.name, flags)
	if errors.Is(err, unix.EPERM) && flags&noAccessTime != 0 { // it is for the owner alone
		f.dir.plainOpen.Store(true)
		return f.open()
	}
	switch {
	case errors.Is(err, unix.ELOOP), errors.Is(err, unix.ENXIO):
		return ErrIrregular
	case errors.Is(err, unix.EWOULDBLOCK): // a file server holds a lease for its client
		return ErrBusy
	}
	return err
}

func (f *File) lock() error {
	flock := func() error { return unix.Flock(f.fd, unix.LOCK_EX|unix.LOCK_NB) }
	err := retry(flock)
	if errors.Is(err, unix.EBADF) && f.reopenWritable() {
		err = retry(flock)
	}
	switch {
	case errors.Is(err, unix.EWOULDBLOCK), errors.Is(err, unix.EACCES):
		return ErrBusy
	case errors.Is(err, unix.EBADF), errors.Is(err, unix.ENOLCK), errors.Is(err, errors.ErrUnsupported):
		return nil // there are no locks here, so the rename alone is the claim
	}
	f.locked = err == nil
	return err
}

// reopenWritable serves NFS, which locks only what is open for writing.
func (f *File) reopenWritable() bool {
	fd, err := f.dir.openAt(f.name, unix.O_RDWR|openFlags)
	if err != nil {
		return false
	}
	info, err := f.dir.statAt(fd, "")
	same := err == nil && info.Inode == f.info.Inode
	if same {
		fd, f.fd, f.unprobed = f.fd, fd, true
	}
	_ = unix.Close(fd) // nothing was written
	return same
}

func (f *File) readAt(p []byte, offset int64) (read int, err error) {
	for read < len(p) {
		n, err := unix.Pread(f.fd, p[read:], offset+int64(read))
		switch {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return read, &fs.PathError{Op: string(OpRead), Path: f.dir.path, Err: err}
		case n == 0:
			return read, io.EOF
		default:
			read += n
		}
	}
	return read, nil
}

func (f *File) ours() bool { return f.info.owner == uint32(os.Geteuid()) }

func (f *File) removable() error {
	if err := unix.Faccessat(f.dir.fd, ".", unix.W_OK, unix.AT_EACCESS); err != nil {
		return err
	}
	if f.dir.Mode()&fs.ModeSticky == 0 || f.ours() || os.Geteuid() == 0 {
		return nil
	}
	dir, err := f.dir.statAt(f.dir.fd, "")
	if err == nil && dir.owner != uint32(os.Geteuid()) {
		return unix.EPERM
	}
	return err
}

func (f *File) remove() error {
	err := retry(func() error { return unix.Unlinkat(f.dir.fd, f.name, 0) })
	f.deleted = err == nil
	return err
}

func (f *File) close() {
	if f.locked {
		// A child that the host has just forked shares the descriptor, and so the lock.
		_ = unix.Flock(f.fd, unix.LOCK_UN)
	}
	// On a share a deletion is not complete until the close.
	if !f.deleted || f.dir.remote || !f.dir.reaper.add(f.fd) {
		_ = unix.Close(f.fd) // nothing was written
	}
}

// retry repeats a call that a signal interrupted, as happens on network file systems.
func retry(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}
