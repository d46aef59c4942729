//go:build amd64 || arm64

package queue_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/faulttest"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/pickup"
	"github.com/mailroot/mailroot/queue"
	"github.com/mailroot/mailroot/replay"
)

func init() {
	children["gateway"] = func(root string) error {
		if err := faulttest.Submit(); err != nil {
			return err
		}
		return runGateway(root)
	}
}

// runGateway takes the files in root/pickup into root/queue, and then delivers
// them into root/drop, one at a time.
func runGateway(root string) error {
	drop := &replay.DropDirectory{Dir: filepath.Join(root, "drop")}
	q, err := queue.Open(filepath.Join(root, "queue"), queue.Config{Hops: map[string]queue.Hop{envelope.DefaultHop: {
		Concurrency: 1,
		Transport: envelope.TransportFunc(func(ctx context.Context, env *envelope.Envelope, msg *envelope.Message) error {
			if env.Recipients[0].Address.Local() == "gone" {
				return gone
			}
			return drop.Send(ctx, env, msg)
		}),
	}}})
	if err != nil {
		return err
	}
	w := &pickup.DirectoryWatcher{Dir: filepath.Join(root, "pickup"), Transport: q, Concurrency: 1}
	return errors.Join(w.Drain(context.Background()), q.Drain(context.Background()), q.Close())
}

// journeys are a small message, a large one, and one that comes back in a report.
var journeys = []struct {
	to, endsWith envelope.Address
	body         string
}{
	{"small@example.net", "small@example.net", "a small body\r\n"},
	{"large@example.net", "large@example.net", strings.Repeat("a large body\r\n", 5000)},
	{"gone@example.net", sender, "a returned body\r\n"},
}

func newRoot(t *testing.T) string {
	root, anHourAgo := mailtest.MemoryDir(t), time.Now().Add(-time.Hour)
	mailtest.Must(t, os.Mkdir(filepath.Join(root, "pickup"), 0o700))
	for _, j := range journeys {
		path := filepath.Join(root, "pickup", j.to.Local()+".eml")
		mailtest.Must(t, os.WriteFile(path, fmt.Appendf(nil, "From: %s\r\nTo: %s\r\n\r\n%s", sender, j.to, j.body), 0o600))
		mailtest.Must(t, os.Chtimes(path, anHourAgo, anHourAgo))
	}
	return root
}

// finish restarts the gateway, and checks that every message has arrived whole.
func finish(t *testing.T, root, after string, maxDuplicates int) {
	t.Helper()
	if err := runGateway(root); err != nil {
		t.Fatalf("after %s: %v", after, err)
	}
	files, err := filepath.Glob(filepath.Join(root, "drop", "[^.]*.eml"))
	mailtest.Must(t, err)
	got := map[envelope.Address]string{}
	for _, path := range files {
		data, err := os.ReadFile(path)
		mailtest.Must(t, err)
		env, msg, err := replay.Parse(strings.NewReader(string(data)))
		mailtest.Must(t, err)
		got[env.Recipients[0].Address] = mailtest.Text(t, msg)
	}
	for _, j := range journeys {
		if !strings.Contains(got[j.endsWith], "\r\n\r\n"+j.body) {
			t.Errorf("after %s: the message for %s was lost", after, j.to)
		}
	}
	if duplicates := len(files) - len(journeys); duplicates > maxDuplicates {
		t.Errorf("after %s: %d duplicates", after, duplicates)
	}
	if left, _ := filepath.Glob(filepath.Join(root, "pickup", "[^.]*")); len(left) > 0 {
		t.Errorf("after %s: left %v", after, left)
	}
}

// atEachCall runs try for the first call that changes a file, then the second,
// and so on, until it says that there was no such call.
func atEachCall(t *testing.T, try func(t *testing.T, nth int) (hit faulttest.Call)) {
	var kinds sync.Map
	var last atomic.Int32
	tryNext := func() (more bool) {
		var hit faulttest.Call
		nth := int(last.Add(1))
		t.Run(fmt.Sprint(nth), func(t *testing.T) { hit = try(t, nth) })
		kinds.Store(hit.Kind, true)
		return hit.Kind != "" && !t.Failed()
	}
	if !tryNext() {
		t.SkipNow()
	}
	var workers sync.WaitGroup
	for range 4 { // parent and child spend most of their time waiting for each other
		workers.Go(func() {
			for more := true; more; {
				more = tryNext()
			}
		})
	}
	workers.Wait()
	for _, kind := range []faulttest.Kind{faulttest.Write, faulttest.Sync, faulttest.Rename, faulttest.Remove} {
		if _, reached := kinds.Load(kind); !reached {
			t.Errorf("no %s was reached", kind)
		}
	}
}

func TestAKillAtEachSystemCall(t *testing.T) {
	t.Parallel()
	atEachCall(t, func(t *testing.T, nth int) (hit faulttest.Call) {
		root, delivering := newRoot(t), 0
		err := faulttest.Run(t, child(t, "gateway", root), root, func(call faulttest.Call) error {
			if strings.Contains(call.Path, "/drop") {
				delivering = 1
			}
			if nth--; nth == 0 {
				hit = call
				return faulttest.ErrKill
			}
			return nil
		})
		if (err == nil) != (hit.Kind == "") {
			t.Fatalf("the child ended with %v at %v", err, hit)
		}
		finish(t, root, fmt.Sprint("a kill at ", hit), delivering)
		return hit
	})
}

// One run shows every power cut, as the child stands still at each call. What a cut
// leaves changes only with a sync, or with a change to the pickup directory.
func TestAPowerCutAtEachSystemCall(t *testing.T) {
	t.Parallel()
	root, platter, changed, cuts := newRoot(t), faulttest.NewPlatter(t), true, 0
	cutPower := func(when string) {
		cut := mailtest.MemoryDir(t)
		platter.Restore(root, cut)
		copyPickup(t, root, cut)
		finish(t, cut, "a power cut at "+when, len(journeys))
		mailtest.Must(t, os.RemoveAll(cut))
		cuts++
	}
	mailtest.Must(t, faulttest.Run(t, child(t, "gateway", root), root, func(call faulttest.Call) error {
		if changed {
			cutPower(fmt.Sprint(call))
		}
		if changed = call.Kind == faulttest.Sync || strings.Contains(call.Path, "/pickup"); call.Kind == faulttest.Sync {
			platter.Sync(call.Path)
		}
		return nil
	}))
	if cutPower("the end"); cuts < 20 {
		t.Errorf("only %d cuts", cuts)
	}
}

// copyPickup makes a power cut as bad as it can be: it keeps each deletion of a
// file, though it keeps nothing else that was not synced.
func copyPickup(t *testing.T, root, cut string) {
	mailtest.Must(t, errors.Join(os.RemoveAll(filepath.Join(cut, "pickup")), os.Mkdir(filepath.Join(cut, "pickup"), 0o700)))
	left, _ := filepath.Glob(filepath.Join(root, "pickup", "*"))
	for _, path := range left {
		data, err := os.ReadFile(path)
		copied, anHourAgo := filepath.Join(cut, "pickup", filepath.Base(path)), time.Now().Add(-time.Hour)
		mailtest.Must(t, errors.Join(err, os.WriteFile(copied, data, 0o600), os.Chtimes(copied, anHourAgo, anHourAgo)))
	}
}

func TestAnErrorAtEachSystemCall(t *testing.T) {
	t.Parallel()
	atEachCall(t, func(t *testing.T, nth int) (hit faulttest.Call) {
		root := newRoot(t)
		var stderr strings.Builder
		cmd := child(t, "gateway", root)
		cmd.Stderr = &stderr
		_ = faulttest.Run(t, cmd, root, func(call faulttest.Call) error {
			if nth--; nth == 0 {
				hit = call
				return syscall.EIO
			}
			return nil
		})
		if cmd.ProcessState.ExitCode() > 1 {
			t.Errorf("the child crashed at %v:\n%s", hit, stderr.String())
		}
		// A delivery whose last step failed has to be repeated.
		duplicates := 0
		if hit == (faulttest.Call{Kind: faulttest.Sync, Path: filepath.Join(root, "drop")}) {
			duplicates = 1
		}
		finish(t, root, fmt.Sprint("an error at ", hit), duplicates)
		return hit
	})
}

func TestAFullDiskHoldsMailBackAndEmptiesAgain(t *testing.T) {
	t.Parallel()
	for _, reserve := range []int64{0, -1} {
		dir := smallDisk(t)
		ballast := filepath.Join(dir, "ballast")
		mailtest.Must(t, os.WriteFile(ballast, make([]byte, 2<<20), 0o600))

		r := newRig(t, filepath.Join(dir, "queue"), queue.Config{MinFreeSpace: reserve})
		var taken []envelope.Address
		for _, address := range addresses(1000) {
			err := r.Queue.Send(t.Context(), mailtest.Envelope(sender, address), mailtest.Message(t, letter+strings.Repeat("x", 30_000)))
			if err != nil {
				if !errors.Is(err, envelope.ErrUnavailable) || envelope.Classify(err, 1)[0].Permanent() {
					t.Fatalf("a full disk gave %v", err)
				}
				break
			}
			taken = append(taken, address)
		}
		if len(taken) < 50 || len(taken) > 250 {
			t.Fatalf("%d messages fitted", len(taken))
		}
		r.reopen()
		if reserve < 0 { // with no reserve, deliveries may need room to be recorded
			mailtest.Must(t, os.Remove(ballast))
		}
		r.drain()
		r.post("later@example.net")
		r.drain()
		r.wantRecipients(t, append(taken, "later@example.net")...)
	}
}

func TestALargeMessageThatFitsOnlyOnceWaitsForRoom(t *testing.T) {
	t.Parallel()
	dir := smallDisk(t)
	r := newRig(t, filepath.Join(dir, "queue"), queue.Config{Pipeline: onSubmitted(func(context.Context, *agent.Mail) error { return nil })})
	send := func(to envelope.Address, size int) error {
		return r.Queue.Send(t.Context(), mailtest.Envelope(sender, to), mailtest.Message(t, letter+strings.Repeat("x", size)))
	}
	if err := send("huge@example.net", 5<<20); err == nil || envelope.Classify(err, 1)[0].Permanent() {
		t.Fatalf("with no room for the pipeline's copy, Send gave %v", err)
	}
	mailtest.Must(t, errors.Join(send("large@example.net", 2<<20), send("small@example.net", 1)))
	ballast := filepath.Join(dir, "ballast")
	mailtest.Must(t, os.WriteFile(ballast, make([]byte, 9<<19), 0o600))
	r.drain()
	r.wantRecipients(t, "small@example.net")
	wantText(t, r.wantStates(queue.StateSubmitted)[0].Reason, []string{"no room"})
	mailtest.Must(t, os.Remove(ballast))
	r.drain()
	r.wantRecipients(t, "small@example.net", "large@example.net")
}

func TestADeliveryIsRecordedThoughItsReportFindsNoRoom(t *testing.T) {
	t.Parallel()
	dir := smallDisk(t)
	r := newRig(t, filepath.Join(dir, "queue"), queue.Config{})
	env := mailtest.Envelope(sender, "a@example.net", "gone@example.net")
	mailtest.Must(t, r.Queue.Send(t.Context(), env, mailtest.Message(t, letter+strings.Repeat("x", 3<<20))))
	ballast := filepath.Join(dir, "ballast")
	mailtest.Must(t, os.WriteFile(ballast, make([]byte, 3<<20), 0o600))
	r.drain()
	r.wantStates(queue.StateRetry)
	mailtest.Must(t, syscall.Mount("", dir, "", syscall.MS_REMOUNT, "size=16m"))
	r.drain()
	r.wantRecipients(t, "a@example.net", sender)
}

// smallDisk returns the root of a file system of 8 MiB.
func smallDisk(t *testing.T) string {
	dir := t.TempDir()
	if err := syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=8m"); err != nil {
		mailtest.Unavailable(t, fmt.Sprint("cannot mount a small disk: ", err))
	}
	t.Cleanup(func() { mailtest.Must(t, syscall.Unmount(dir, syscall.MNT_DETACH)) })
	return dir
}
