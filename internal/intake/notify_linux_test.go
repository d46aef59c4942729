package intake_test

import (
	"context"
	"io/fs"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mailroot/mailroot/internal/claim"
	"github.com/mailroot/mailroot/internal/mailtest"
)

// await waits, on the real clock, for more calls of Send to end.
func (r *rig) await(calls int) {
	r.t.Helper()
	for range calls {
		select {
		case <-r.called:
		case <-time.After(30 * time.Second):
			r.t.Fatal("the transport was not called")
		}
	}
}

// moveIn puts a new file in place with a rename.
func (r *rig) moveIn(name, text string) {
	mailtest.Must(r.t, os.WriteFile(r.path(".draft"), []byte(text), 0o600))
	mailtest.Must(r.t, os.Rename(r.path(".draft"), r.path(name)))
}

// runWithoutPolls returns once the only scan is over.
func (r *rig) runWithoutPolls() {
	r.PollInterval = time.Hour
	r.put("first.eml", mail("first@example.net"))
	r.run()
	r.await(1)
}

func TestFileRenamedInIsTakenAtOnceWithoutAScan(t *testing.T) {
	r := newRig(t)
	var listings atomic.Int32
	r.Hook = func(op claim.Op, _ string) error {
		if op == claim.OpList {
			listings.Add(1)
		}
		return nil
	}
	r.SettleTime = time.Hour - time.Minute
	r.runWithoutPolls()
	for range 3 {
		r.moveIn("m.eml", mail("mary@example.net"))
		r.await(1)
	}
	want(t, "the number of listings", listings.Load(), 1)
}

func TestFileRenamedInDoesNotJumpABacklog(t *testing.T) {
	r := newRig(t)
	addresses := r.fill(5)
	moved := make(chan struct{})
	r.inSend(func(context.Context) error { <-moved; return nil })
	scanned := make(chan struct{})
	r.once(claim.OpOpen, func() { close(scanned) })
	r.run()
	<-scanned
	r.moveIn("0.eml", mail("late@example.net"))
	close(moved)
	r.await(6)
	r.wantGot(append(addresses, "late@example.net")...)
}

func TestCloseOfAWriterWakesTheWatcher(t *testing.T) {
	for name, lease := range map[string]error{"with a lease": nil, "without": fs.ErrPermission} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.SettleTime = time.Millisecond
			probed := make(chan struct{}, 1000)
			r.Hook = func(op claim.Op, name string) error {
				if op != claim.OpProbe {
					return nil
				}
				if name == "slow.eml" {
					probed <- struct{}{}
				}
				return lease
			}
			r.runWithoutPolls()
			writer := r.open("slow.eml")
			r.write(writer, mail("mary@example.net"))
			r.age("slow.eml", 2*time.Hour) // so that only its being open holds it back
			<-probed
			r.moveIn("other.eml", mail("ann@example.net"))
			r.await(1)
			r.write(writer, "second half\r\n")
			mailtest.Must(t, writer.Close())
			r.await(1)
			r.wantGot("first@example.net", "ann@example.net", "mary@example.net")
			want(t, "the body", r.body(2), "hello\r\nsecond half\r\n")
		})
	}
}

func TestFileLinkedInIsNotAwaitedAsIfItWereOpen(t *testing.T) {
	r := newRig(t)
	r.fail(claim.OpProbe, fs.ErrPermission)
	r.SettleTime = time.Millisecond
	r.runWithoutPolls()
	r.putAged(".draft", mail("mary@example.net"), 2*time.Hour)
	mailtest.Must(t, os.Link(r.path(".draft"), r.path("m.eml")))
	r.await(1)
	r.wantGot("first@example.net", "mary@example.net")
}

func TestLostNotificationsCauseAScan(t *testing.T) {
	limit, err := os.ReadFile("/proc/sys/fs/inotify/max_queued_events")
	mailtest.Must(t, err)
	queued, err := strconv.Atoi(strings.TrimSpace(string(limit)))
	if err != nil || queued > 100_000 {
		t.Skip("the queue of notifications is too long to fill")
	}
	r := newRig(t)
	r.PollInterval = time.Hour
	r.put("first.eml", mail("first@example.net"))
	r.once(claim.OpOpen, func() { // holds up the goroutine that reads them
		files := []*os.File{r.open(".a"), r.open(".b")} // in turn, so that their events are not merged
		for i := range queued + 6*2048 {
			r.write(files[i%2], "x")
		}
		r.put("m.eml", mail("mary@example.net"))
	})
	r.run()
	r.await(2)
	r.wantGot("first@example.net", "mary@example.net")
}

func TestWaitingFilesHoldNoDescriptors(t *testing.T) {
	timed(t, func(t *testing.T, r *rig) {
		r.fail(claim.OpWrite, fs.ErrPermission) // saves the syncs
		r.inSend(func(context.Context) error { return errBusyMailbox })
		r.fill(50)
		r.run()
		pass(0)
		want(t, "the number tried", len(r.allCalls()), 50)
		descriptors, err := os.ReadDir("/proc/self/fd")
		mailtest.Must(t, err)
		for _, fd := range descriptors {
			if target, _ := os.Readlink("/proc/self/fd/" + fd.Name()); strings.HasPrefix(target, r.Dir+"/") {
				t.Errorf("%s is still open", target)
			}
		}
	})
}

func TestDraftNamedLikeAClaimIsLeftToItsWriter(t *testing.T) {
	r := newRig(t)
	r.PollInterval, r.SettleTime = 20*time.Millisecond, 0
	r.put("first.eml", mail("first@example.net"))
	r.run()
	r.await(1)
	r.put("draft.tmp", mail("mary@example.net"))
	r.moveIn("seen.eml", mail("seen@example.net")) // notifications come in order
	r.await(1)
	for i := range 2 { // each waits as long as the draft would have
		r.moveIn(strconv.Itoa(i)+".tmp", mail("orphan@example.net"))
		r.await(1)
	}
	r.append("draft.tmp", "second half\r\n")
	mailtest.Must(t, os.Rename(r.path("draft.tmp"), r.path("draft.eml")))
	r.await(1)
	r.wantGot("first@example.net", "seen@example.net", "orphan@example.net", "orphan@example.net", "mary@example.net")
	want(t, "the body", r.body(4), "hello\r\nsecond half\r\n")
}
