package claim

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/mailroot/mailroot/internal/durable"
)

// noAccessTime saves a write to the journal for a file that is about to go.
const noAccessTime = unix.O_NOATIME

func isRemote(fd int) bool {
	const gfs2, lustre, virtualBox = 0x01161970, 0x0bd00bd0, 0x786f4256
	var s unix.Statfs_t
	if unix.Fstatfs(fd, &s) != nil {
		return true
	}
	switch uint32(s.Type) {
	case unix.NFS_SUPER_MAGIC, unix.SMB_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC, unix.CIFS_SUPER_MAGIC,
		unix.FUSE_SUPER_MAGIC, unix.V9FS_MAGIC, unix.CEPH_SUPER_MAGIC, unix.AFS_SUPER_MAGIC,
		unix.AFS_FS_MAGIC, unix.OCFS2_SUPER_MAGIC, gfs2, lustre, virtualBox:
		return true
	}
	return false
}

func (d *Dir) statAt(fd int, name string) (Info, error) {
	if d.plainStat.Load() {
		return basicStat(fd, name)
	}
	const flags = unix.AT_SYMLINK_NOFOLLOW | unix.AT_NO_AUTOMOUNT | unix.AT_EMPTY_PATH
	var s unix.Statx_t
	err := retry(func() error { return unix.Statx(fd, name, flags, unix.STATX_BASIC_STATS|unix.STATX_BTIME, &s) })
	if errors.Is(err, unix.ENOSYS) || errors.Is(err, unix.EPERM) { // an old kernel or sandbox
		d.plainStat.Store(true)
		return basicStat(fd, name)
	}
	nanos := func(t unix.StatxTimestamp) int64 { return t.Sec*1e9 + int64(t.Nsec) }
	info := Info{
		Stamp: Stamp{Size: int64(s.Size), modified: nanos(s.Mtime)},
		Inode: s.Ino, regular: s.Mode&unix.S_IFMT == unix.S_IFREG,
		links: s.Nlink, owner: s.Uid, changed: nanos(s.Ctime),
	}
	if s.Mask&unix.STATX_BTIME != 0 {
		info.born = nanos(s.Btime)
	}
	return info, err
}

// writers takes a read lease, which is refused while the file is open for
// writing, and gives it up at once, since it would make a writer wait. One that
// comes in between causes a SIGIO, which Go ignores.
//
// On a share a lease proves nothing: it is granted in ignorance of other
// machines, or refused whenever the server has not delegated the file.
func (f *File) writers() Writers {
	if f.dir.remote || f.unprobed {
		return UnknownWriters
	}
	_, err := unix.FcntlInt(uintptr(f.fd), unix.F_SETLEASE, unix.F_RDLCK)
	if errors.Is(err, unix.EAGAIN) {
		return SomeWriters
	}
	if err != nil {
		f.unprobed = true // it takes ownership or CAP_LEASE
		return UnknownWriters
	}
	_, _ = unix.FcntlInt(uintptr(f.fd), unix.F_SETLEASE, unix.F_UNLCK) // fails only if it is already gone
	return NoWriters
}

func (f *File) rename(from, to string) error {
	err := retry(func() error { return unix.Renameat2(f.dir.fd, from, f.dir.fd, to, unix.RENAME_NOREPLACE) })
	if errors.Is(err, unix.EINVAL) || errors.Is(err, errors.ErrUnsupported) {
		return durable.Rename(f.dir.Path(from), f.dir.Path(to))
	}
	return err
}
