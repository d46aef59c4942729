package intake_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/claim"
	"github.com/mailroot/mailroot/internal/intake"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/internal/receipt"
	"github.com/mailroot/mailroot/pickup"
)

const childDirVariable, childStepVariable = "INTAKE_TEST_DIR", "INTAKE_TEST_STEP"

// A ledger is the least that honours receipts as a queue does: a line in a file
// for each message that it takes.
type ledger string

func ledgerOf(dir string) ledger { return ledger(filepath.Join(dir, ".ledger")) }

func (l ledger) Send(ctx context.Context, env *envelope.Envelope, _ *envelope.Message) error {
	ticket := receipt.From(ctx)
	line := fmt.Appendf(nil, "%s %x\n", env.Recipients[0].Address, ticket.Key(env))
	if taken, _ := os.ReadFile(string(l)); ticket.Repeat && bytes.Contains(taken, line) {
		return nil
	}
	file, err := os.OpenFile(string(l), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(line)
	return errors.Join(err, file.Close())
}

func (l ledger) recipients() (addresses []string) {
	taken, _ := os.ReadFile(string(l))
	for line := range strings.Lines(string(taken)) {
		addresses = append(addresses, strings.Fields(line)[0])
	}
	return addresses
}

// atStep returns a hook that calls f before the nth step of any kind.
func atStep(n int, f func() error) claim.Hook {
	var steps atomic.Int64
	return func(claim.Op, string) error {
		if steps.Add(1) == int64(n) {
			return f()
		}
		return nil
	}
}

// runChild drains a directory, and is killed on the way.
func runChild() {
	dir := os.Getenv(childDirVariable)
	step, _ := strconv.Atoi(os.Getenv(childStepVariable))
	err := intake.Drain(context.Background(), intake.Config{
		Dir: dir, Transport: ledgerOf(dir), Parse: new(pickup.Parser).ParseAt, Limiter: pickup.PerMinute(0),
		Concurrency: 1, PollInterval: poll, RetryDelay: time.Second, Logger: slog.New(slog.DiscardHandler),
		Hook: atStep(step, func() error {
			self, _ := os.FindProcess(os.Getpid())
			_ = self.Kill()
			select {}
		}),
	})
	fmt.Print("finished: ", err)
	os.Exit(1) // which the race detector does not delay
}

func TestKillAtEveryStepLosesAndRepeatsNothing(t *testing.T) {
	for step, finished := 1, false; !finished; step++ {
		r := newRig(t)
		r.Transport = ledgerOf(r.Dir)
		r.put("m.eml", mail("mary@example.net, no one"))
		child := exec.CommandContext(t.Context(), os.Args[0])
		child.Env = append(os.Environ(), childDirVariable+"="+r.Dir, childStepVariable+"="+strconv.Itoa(step))
		output, _ := child.CombinedOutput()
		if finished = len(output) > 0; finished && (string(output) != "finished: <nil>" || step < 10) {
			t.Fatalf("at step %d the child said %s", step, output)
		}
		r.drain()
		if got := ledgerOf(r.Dir).recipients(); !slices.Equal(got, []string{"mary@example.net", sender}) {
			t.Errorf("after a kill at step %d the queue has mail for %q", step, got)
		}
		r.wantFiles(".ledger")
	}
}

func TestFaultAtEveryStepLosesAndRepeatsNothing(t *testing.T) {
	for step, reached := 1, true; reached; step++ {
		timed(t, func(t *testing.T, r *rig) {
			var injected atomic.Bool
			r.Hook = atStep(step, func() error { injected.Store(true); return errors.New("injected fault") })
			r.answer("busy@example.net", errBusyMailbox)
			r.put("m.eml", mail("mary@example.net, busy@example.net, no one"))
			stop := r.run()
			pass(20 * time.Second)
			r.answer("busy@example.net", nil)
			pass(time.Minute)
			mailtest.Must(t, stop())
			reached, r.Hook = injected.Load(), nil
			r.drain()
			r.wantGot("mary@example.net", sender, "busy@example.net")
			if r.wantFiles(); t.Failed() {
				t.Fatalf("that was with a fault at step %d", step)
			}
		})
	}
}

func TestReceiptIsReleasedOnlyAfterASync(t *testing.T) {
	timed(t, func(t *testing.T, r *rig) {
		var syncs, released atomic.Int32
		r.Hook = func(op claim.Op, _ string) error {
			if op == claim.OpSync && syncs.Add(1) == 2 {
				return errors.New("injected fault")
			}
			return nil
		}
		r.inSend(func(ctx context.Context) error {
			receipt.From(ctx).OnDeleted(func() { released.Add(1) })
			return nil
		})
		r.fill(20)
		stop := r.run()
		pass(0)
		r.wantFiles()
		want(t, "released before a sync", released.Load(), 0)
		pass(time.Second)
		want(t, "released", released.Load(), 20)
		want(t, "the number of syncs", syncs.Load(), 1)

		r.fill(1)
		pass(poll + time.Second)
		want(t, "released after a failed sync", released.Load(), 20)

		r.fill(1)
		pass(3 * time.Second)
		mailtest.Must(t, stop())
		want(t, "released at the end", released.Load(), 21)
	})
}

func TestOnlyFilesThatMayHaveBeenTakenAreRepeats(t *testing.T) {
	timed(t, func(t *testing.T, r *rig) {
		r.put("recovered.tmp", mail("mary@example.net"))
		r.run()
		pass(0)
		r.answer("busy@example.net", errBusyMailbox)
		r.put("new.eml", mail("busy@example.net"))
		pass(poll + time.Second)
		calls := r.allCalls()
		want(t, "Repeat of a recovered file", calls[0].ticket.Repeat, true)
		want(t, "Repeat of a new file", calls[1].ticket.Repeat, false)
		want(t, "Repeat of a retry", calls[2].ticket.Repeat, true)
		want(t, "the identity of a retry", string(calls[2].ticket.File), string(calls[1].ticket.File))
	})
}

func TestRenameUndoneByAPowerCutIsRecognized(t *testing.T) {
	r := newRig(t)
	r.Transport = ledgerOf(r.Dir)
	r.put("m.eml", mail("mary@example.net"))
	dir, err := claim.OpenDir(r.Dir, nil)
	mailtest.Must(t, err)
	defer dir.Close()
	file, err := dir.Open("m.eml")
	mailtest.Must(t, err)
	_, strong := file.Identity()
	if file.Close(); !strong {
		t.Skip("this file system keeps no birth time")
	}
	r.fail(claim.OpRemove, errors.New("power cut"))
	r.drain()
	mailtest.Must(t, os.Rename(r.path("m.tmp"), r.path("m.eml")))
	r.Hook = nil
	r.drain()
	want(t, "the number queued", len(ledgerOf(r.Dir).recipients()), 1)
	r.wantFiles(".ledger")
}

func TestEachReportOfAFileHasItsOwnReceipt(t *testing.T) {
	r := newRig(t)
	r.answer("gone@example.net", errNoMailbox)
	r.answer("busy@example.net", errBusyMailbox)
	r.put("m.eml", mail("gone@example.net, busy@example.net"))
	r.drain()
	r.answer("busy@example.net", errNoMailbox)
	r.drain()
	r.wantGot(sender, sender)
	first, second := r.calls[1], r.calls[3]
	want(t, "they share a receipt", first.ticket.Key(first.env) == second.ticket.Key(second.env), false)
}

func TestSameBytesDroppedAgainAreAnotherMessage(t *testing.T) {
	r := newRig(t)
	r.Transport = ledgerOf(r.Dir) // which never forgets a receipt
	for range 5 {
		r.put("m.eml", mail("mary@example.net"))
		mailtest.Must(t, os.Chtimes(r.path("m.eml"), time.Unix(1e9, 0), time.Unix(1e9, 0)))
		r.drain()
		time.Sleep(11 * time.Millisecond) // a tick of the kernel's clock, which any real restart outlasts
	}
	want(t, "the number queued", len(ledgerOf(r.Dir).recipients()), 5)
}
