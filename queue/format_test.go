package queue_test

import (
	"archive/zip"
	"errors"
	"flag"
	"os"
	"reflect"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/internal/receipt"
	"github.com/mailroot/mailroot/queue"
)

var writeFixture = flag.String("write-fixture", "", "write a queue in the present format to this zip file; never replace a released one")

var largeLetter = letter + strings.Repeat("a large body\n", 10_000)

func TestFormat1Opens(t *testing.T) {
	dir := t.TempDir()
	archive, err := zip.OpenReader("testdata/format1.zip")
	mailtest.Must(t, err)
	mailtest.Must(t, errors.Join(os.CopyFS(dir, archive), archive.Close()))

	// The fixture was made by a bubble's clock, so nothing in it is overdue.
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, dir, queue.Config{})
		entries := r.wantStates(queue.StateRetry, queue.StateSuspended, queue.StateQuarantined, queue.StateReady)
		if e := entries[0]; e.Attempts != 1 || e.Reason != busy.Error() || !e.Queued.Equal(time.Now()) || e.MessageID != "<1@example.com>" {
			t.Errorf("the first entry is %+v", e)
		}
		pass(time.Second)
		sendLarge(t, r, true)
		r.did(queue.Result{Changed: 1, Skipped: 3})(r.Resume(t.Context(), queue.Filter{}))
		r.did(queue.Result{Changed: 1, Skipped: 3})(r.Release(t.Context(), queue.Filter{All: true}))
		r.drain()
		r.wantRecipients(t)
		mailtest.Must(t, r.ResumeHop(t.Context(), envelope.DefaultHop))
		r.drain()
		r.wantRecipients(t, "märy@example.net", "held@example.net", "large@example.net")
		for _, got := range r.all() {
			want := letter
			if got.env.Recipients[0].Address == "large@example.net" {
				want = largeLetter
			}
			if got.text != mailtest.CRLF(want) || got.env.ID == "id-1" && !reflect.DeepEqual(got.env, fullEnvelope()) {
				t.Errorf("got %+v with %.200q", got.env, got.text)
			}
		}
	})
}

func sendLarge(t *testing.T, r *rig, repeat bool) {
	ctx := receipt.With(t.Context(), &receipt.Ticket{File: []byte("file"), Repeat: repeat})
	mailtest.Must(t, r.Queue.Send(ctx, mailtest.Envelope(sender, "large@example.net"), mailtest.Message(t, largeLetter)))
}

func TestWriteFixture(t *testing.T) {
	if *writeFixture == "" {
		t.Skip("no -write-fixture")
	}
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, dir, queue.Config{})
		r.post("busy@example.net", "delivered@example.net")
		r.drain()
		r.submit(fullEnvelope())
		r.did(queue.Result{Changed: 1})(r.Suspend(t.Context(), queue.Filter{IDs: []string{"id-1"}}))
		mailtest.Must(t, r.Quarantine().Send(t.Context(), mailtest.Envelope(sender, "held@example.net"), mailtest.Message(t, letter)))
		sendLarge(t, r, false)
		mailtest.Must(t, r.SuspendHop(t.Context(), envelope.DefaultHop))
	})
	file, err := os.OpenFile(*writeFixture, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	mailtest.Must(t, err)
	archive := zip.NewWriter(file)
	mailtest.Must(t, errors.Join(archive.AddFS(os.DirFS(dir)), archive.Close(), file.Close()))
}
