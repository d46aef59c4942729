package disk

import (
	"fmt"
	"sync/atomic"
)

// space keeps new mail from filling the disk, since even a removal needs some
// pages to commit.
type space struct {
	reserve int64
	// allowance is how much may be taken in before the disk is looked at again.
	allowance atomic.Int64
}

func (s *Store) checkSpace(content contentHead) error {
	const maxAllowance, maxDefaultReserve, recordOverhead = 1 << 20, 64 << 20, 1 << 10
	need := content.size + recordOverhead
	if s.space.reserve < 0 || s.space.allowance.Add(-need) >= 0 {
		return nil
	}
	free, total, err := diskSpace(s.dir)
	if err != nil || total == 0 {
		return nil // it cannot be told, so let the write find out
	}
	reserve := s.space.reserve
	if reserve == 0 {
		reserve = min(total/20, maxDefaultReserve)
	}
	if !content.inFile {
		free += s.reusable()
	}
	spare := free - reserve - need
	s.space.allowance.Store(min(spare/2, maxAllowance))
	if spare < 0 {
		return fmt.Errorf("the disk that holds %s is full: %d KiB are free, and %d KiB are kept in reserve", s.dir, free>>10, reserve>>10)
	}
	return nil
}
