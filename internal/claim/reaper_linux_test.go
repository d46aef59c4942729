package claim

import (
	"errors"
	"io"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mailroot/mailroot/internal/mailtest"
)

// A pipe shows when the last reference to its other end has gone, parked ones included.
func TestTheReaperLetsGoOfEveryFile(t *testing.T) {
	for _, count := range []int{1, 2, reapBatch + 3} {
		for _, stop := range []bool{false, true} {
			var pipe [2]int
			mailtest.Must(t, unix.Pipe2(pipe[:], unix.O_CLOEXEC))
			synctest.Test(t, func(t *testing.T) {
				var r reaper
				for range count {
					fd, err := unix.FcntlInt(uintptr(pipe[1]), unix.F_DUPFD_CLOEXEC, 0)
					if err != nil || !r.add(fd) {
						t.Fatal("not taken", err)
					}
				}
				if !stop {
					time.Sleep(2 * reapDelay)
				} else if r.stop(); r.add(-1) {
					t.Error("taken after the stop")
				}
			})
			mailtest.Must(t, errors.Join(unix.Close(pipe[1]), unix.SetNonblock(pipe[0], true)))
			reader := os.NewFile(uintptr(pipe[0]), "pipe")
			mailtest.Must(t, reader.SetReadDeadline(time.Now().Add(time.Minute)))
			_, err := io.ReadAll(reader)
			mailtest.Must(t, errors.Join(err, reader.Close()))
		}
	}
}
