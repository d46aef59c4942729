package disk

import (
	"fmt"
	"sync/atomic"

	"github.com/mailroot/mailroot/internal/store"
)

// space keeps new mail from filling the disk, since even a removal needs some
// pages to commit.
type space struct {
	reserve int64
	// allowance is how much may be taken in before the disk is looked at again.
	allowance atomic.Int64
}

// checkSpace lets what follows from queued mail (a report, the pipeline's result)
// use the reserve, as that is how the queue empties. A file may take only half of it.
func (s *Store) checkSpace(content contentHead, isNewMail, isInterim bool) error {
	if !isNewMail && !content.inFile {
		return nil
	}
	const maxAllowance, maxDefaultReserve, recordOverhead = 1 << 20, 64 << 20, 1 << 10
	need := content.size + recordOverhead
	if isNewMail && isInterim && content.inFile {
		need *= 2
	}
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
	if !isNewMail {
		spare += reserve / 2
	}
	if spare < 0 {
		return fmt.Errorf("%w: the disk that holds %s is full: %d KiB are free, and %d KiB are kept in reserve", store.ErrNoRoom, s.dir, free>>10, reserve>>10)
	}
	return nil
}
