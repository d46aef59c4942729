//go:build !windows

package disk

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"github.com/mailroot/mailroot/internal/store"
)

func tryLock(file *os.File) error {
	err := unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return store.ErrInUse
	}
	return os.NewSyscallError("flock", err)
}

func diskSpace(dir string) (free, total int64, err error) {
	var stat unix.Statfs_t
	err = unix.Statfs(dir, &stat)
	return blockBytes(stat.Bavail, stat.Bsize), blockBytes(stat.Blocks, stat.Bsize), err
}

// blockBytes hides that the fields of Statfs_t differ in type between systems.
func blockBytes[N, S int32 | uint32 | int64 | uint64](blocks N, size S) int64 {
	return int64(min(float64(blocks)*float64(size), 1<<62))
}
