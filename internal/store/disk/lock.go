package disk

import (
	"errors"
	"os"
	"time"

	"github.com/mailroot/mailroot/internal/store"
)

// lockPatience outlasts the moment for which a dying process, or a child that it
// has just forked, still holds the lock.
const lockPatience = time.Second

// lock opens and locks a file of its own. bbolt's lock would not do, as
// compaction replaces the file that it is on.
func lock(path string) (*os.File, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	for deadline := time.Now().Add(lockPatience); ; time.Sleep(lockPatience / 50) {
		err := tryLock(file)
		if err == nil {
			return file, nil
		}
		if !errors.Is(err, store.ErrInUse) || time.Now().After(deadline) {
			return nil, errors.Join(err, file.Close())
		}
	}
}
