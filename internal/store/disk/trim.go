package disk

import (
	"time"

	bolt "go.etcd.io/bbolt"
)

// trim keeps the process's resident size from growing with the queue, as it would
// with every page of the database that is ever read. The transaction, which must
// be read-only, keeps the mapping where it is.
func (s *Store) trim(tx *bolt.Tx) {
	const smallEnough, interval = 16 << 20, 250 * time.Millisecond
	if tx.Size() <= smallEnough {
		return
	}
	now, last := time.Now().UnixNano(), s.trimmed.Load()
	if time.Duration(now-last).Abs() > interval && s.trimmed.CompareAndSwap(last, now) {
		unmapPages(tx.DB().Info().Data, tx.Size())
	}
}
