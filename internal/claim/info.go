package claim

import (
	"encoding/binary"
	"time"
)

// A Stamp changes whenever a file is written to.
type Stamp struct {
	Size     int64
	modified int64 // like every time here, in nanoseconds since 1970
}

// Modified returns the file's modification time.
func (s Stamp) Modified() time.Time { return time.Unix(0, s.modified) }

// Info describes a file.
type Info struct {
	Stamp
	// Inode is the same for all the names of one file.
	Inode uint64

	regular bool
	links   uint32
	owner   uint32
	born    int64 // zero if the file system keeps no birth time
	changed int64
}

// Identity returns bytes that stand for this file with its present content. They
// are the same after a restart, and differ for any other file, even one with the
// same name, bytes, modification time and inode. Device numbers are left out, as
// they can change when the machine boots.
//
// A strong identity also survives a rename. A weak one, which is all there is for
// a file with several names or no birth time, lasts only until the inode is next
// touched.
func (f *File) Identity() (id []byte, strong bool) {
	id = binary.BigEndian.AppendUint64(make([]byte, 0, 32), f.info.Inode)
	for _, n := range [...]int64{f.info.born, f.info.Size, f.info.modified} {
		id = binary.BigEndian.AppendUint64(id, uint64(n))
	}
	if f.info.born != 0 && f.info.links <= 1 {
		return id, true
	}
	return append(binary.BigEndian.AppendUint64(id, uint64(f.info.changed)), f.name...), false
}
