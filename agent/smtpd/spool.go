package smtpd

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/product"
)

// Each message has some memory of its own, so that slow clients cannot push small mail
// on to the disk. For more it draws on what all share.
const (
	ownMemory     = 8 << 10
	messageMemory = 256 << 10
	sharedMemory  = 8 << 20
)

// A memoryBudget counts how much of sharedMemory is in use.
type memoryBudget struct{ used atomic.Int64 }

func (b *memoryBudget) take(n int) bool {
	if n > 0 && b.used.Add(int64(n)) > sharedMemory {
		b.give(n)
		return false
	}
	return true
}

func (b *memoryBudget) give(n int) { b.used.Add(-int64(n)) }

// A spool holds a message while it comes in: in memory if it can, or else in a file.
// The memory is never used again, since a transport may keep it by way of Detach.
type spool struct {
	dir    string
	budget *memoryBudget

	memory []byte
	drawn  int // from the budget
	file   *os.File
	size   int64
}

func (s *spool) write(chunk []byte) error {
	s.size += int64(len(chunk))
	if s.file == nil && s.makeRoom(len(chunk)) {
		s.memory = append(s.memory, chunk...)
		return nil
	}
	if s.file == nil {
		if err := s.spill(); err != nil {
			return err
		}
	}
	_, err := s.file.Write(chunk)
	return err
}

func (s *spool) makeRoom(n int) bool {
	need := len(s.memory) + n
	if need <= cap(s.memory) {
		return true
	}
	size := min(max(need, 2*cap(s.memory)), messageMemory)
	if need <= ownMemory {
		size = min(size, ownMemory)
	}
	more := max(size-ownMemory, 0) - s.drawn
	if need > size || !s.budget.take(more) {
		return false
	}
	s.memory, s.drawn = append(make([]byte, 0, size), s.memory...), s.drawn+more
	return true
}

func (s *spool) spill() (err error) {
	if s.file, err = createSpoolFile(s.dir); err == nil {
		_, err = s.file.Write(s.memory)
	}
	s.freeMemory()
	return err
}

func (s *spool) freeMemory() {
	s.budget.give(s.drawn)
	s.memory, s.drawn = nil, 0
}

// body returns all that has been written. It is good until discard.
func (s *spool) body() envelope.Body {
	if s.file != nil {
		return envelope.NewBodyAt(s.file, s.size)
	}
	return envelope.NewBody(s.memory)
}

func (s *spool) discard() {
	s.freeMemory()
	if s.file != nil {
		_ = s.file.Close() // nothing in it is wanted
		s.file = nil
	}
}

// createSpoolFile returns a private file that the system deletes once it is closed,
// even by a crash.
func createSpoolFile(dir string) (*os.File, error) {
	return createTransient(filepath.Join(cmp.Or(dir, os.TempDir()), product.Name+"-spool-"+product.NewID()))
}

// checkSpoolDir finds a wrong setting at the start, and not on the first large message.
func checkSpoolDir(dir string) error {
	if dir == "" {
		return nil
	}
	file, err := createSpoolFile(dir)
	if err != nil {
		return fmt.Errorf("the SpoolDir must be a directory that can be written to: %w", err)
	}
	return file.Close()
}
