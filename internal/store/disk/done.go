package disk

import (
	"io"
	"os"
	"sync/atomic"

	"github.com/mailroot/mailroot/internal/store"
)

// doneSlots is far more than the deliveries that can be waiting for one commit.
const doneSlots = 8192

// A doneRing is a file of the ids most recently removed, each written before its
// removal is committed. A delivery does not wait for that commit, so without the
// ring a kill would repeat every delivery of the last few milliseconds.
//
// The ring is never synced or cleared. The kernel keeps it through a kill; a power
// cut may lose it, which costs duplicates and no mail. An id is never used again,
// so an old or torn slot names nothing.
type doneRing struct {
	file *os.File
	next atomic.Uint32
}

func openDoneRing(path string) (*doneRing, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	return &doneRing{file: file}, nil
}

// NoteDone implements store.Store.
func (s *Store) NoteDone(claim store.Claim) { s.done.note(claim.ID) }

func (r *doneRing) note(id store.ID) {
	slot := int64((r.next.Add(1) - 1) % doneSlots)
	_, _ = r.file.WriteAt(id[:], slot*int64(len(id))) // the commit that follows is what counts
}

// read returns each id in the ring once.
func (r *doneRing) read() ([]store.ID, error) {
	const size = len(store.ID{})
	data, err := io.ReadAll(io.NewSectionReader(r.file, 0, int64(doneSlots*size)))
	var ids []store.ID
	seen := map[store.ID]bool{}
	for ; len(data) >= size; data = data[size:] {
		if id := store.ID(data); !seen[id] {
			ids, seen[id] = append(ids, id), true
		}
	}
	return ids, err
}
