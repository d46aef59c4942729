//go:build unix && !linux

package claim

import "github.com/mailroot/mailroot/internal/durable"

const noAccessTime = 0

// isRemote takes the cautious view.
func isRemote(int) bool { return true }

// statAt gives no birth time. These systems move it back along with the
// modification time, so it would not tell two files apart.
func (*Dir) statAt(fd int, name string) (Info, error) { return basicStat(fd, name) }

func (*File) writers() Writers { return UnknownWriters }

func (f *File) rename(from, to string) error {
	return durable.Rename(f.dir.Path(from), f.dir.Path(to))
}

// A reaper would close deleted files in batches, which only Linux is tuned for.
type reaper struct{}

func (reaper) add(int) bool { return false }

func (reaper) stop() {}
