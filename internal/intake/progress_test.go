package intake_test

import (
	"context"
	"encoding/json"
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/mailroot/mailroot/internal/claim"
	"github.com/mailroot/mailroot/internal/mailtest"
)

// deferOneOfTwo leaves m.tmp sent to mary and owed to busy, who will now take it.
func (r *rig) deferOneOfTwo() {
	r.answer("busy@example.net", errBusyMailbox)
	r.put("m.eml", mail("mary@example.net, busy@example.net"))
	r.drain()
	r.wantFiles(note, "m.tmp")
	r.answer("busy@example.net", nil)
}

func TestProgressSurvivesARestart(t *testing.T) {
	timed(t, func(t *testing.T, r *rig) {
		r.deferOneOfTwo()
		pass(time.Hour)
		r.drain()
		r.wantGot("mary@example.net", "busy@example.net")
		wantSameMessage(t, r.calls[1], r.calls[0])
		r.wantEvents("RECEIVE DEFER")
		r.wantFiles()
	})
}

func TestProgressIsSharedByRunningWatchers(t *testing.T) {
	timed(t, func(_ *testing.T, r *rig) {
		r.answer("busy@example.net", errBusyMailbox)
		r.answer("ann@example.net", errBusyMailbox)
		r.put("m.eml", mail("mary@example.net, ann@example.net, busy@example.net"))
		r.run()
		pass(0)
		r.answer("ann@example.net", nil)
		r.drain()
		r.answer("busy@example.net", nil)
		pass(time.Minute)
		r.wantGot("mary@example.net", "ann@example.net", "busy@example.net")
		r.wantFiles()
	})
}

func TestProgressIsSavedBeforeAReportIsSent(t *testing.T) {
	r := newRig(t)
	r.put("m.eml", mail("mary@example.net, no one"))
	var during []string
	r.inSend(func(context.Context) error { during = r.names(); return nil })
	r.drain()
	r.wantGot("mary@example.net", sender)
	want(t, "there was a progress file", len(during) == 2 && strings.HasPrefix(during[0], ".mailroot-progress-"), true)
}

func TestStoredProgressOfVersion1(t *testing.T) {
	r := newRig(t)
	r.answer("busy@example.net", errBusyMailbox)
	r.put("m.eml", mail("mary@example.net, gone@example.net, busy@example.net"))
	r.drain()
	var current struct{ Identity string }
	name := r.names()[0]
	mailtest.Must(t, json.Unmarshal([]byte(r.read(name)), &current))
	stored, err := os.ReadFile("testdata/progress-v1.json")
	mailtest.Must(t, err)
	r.put(name, strings.Replace(string(stored), "IDENTITY", current.Identity, 1))

	r.answer("busy@example.net", nil)
	r.got = nil
	r.drain()
	r.wantGot("busy@example.net", sender)
	want(t, "ID", r.calls[1].env.ID, "stored-id")
	want(t, "Message-Id", r.calls[1].msg.Header.Get("Message-Id"), "<stored-id@example.com>")
	want(t, "Date", r.calls[1].msg.Header.Get("Date"), "Sat, 1 Jan 2000 00:00:00 +0000")
	r.wantReport(2, "gone@example.net", "550 5.1.1 No such user", "mx.example.net")
	r.wantFiles("m.bad")
}

func TestProgressOfANewerReleaseHoldsTheFile(t *testing.T) {
	r := newRig(t)
	r.deferOneOfTwo()
	r.put(r.names()[0], `{"version":2,"done":{"new":"shape"}}`)
	r.drain()
	r.wantGot("mary@example.net")
	r.wantFiles(note, "m.tmp")
	r.wantLogged(1, "has version 2")
}

func TestUnusableProgressMeansADuplicateAndNoLoss(t *testing.T) {
	for _, text := range []string{"", "{", `{"version":1,"name":"m.tmp","identity":"AAAA","done":["busy@example.net"]}`} {
		r := newRig(t)
		r.deferOneOfTwo()
		r.putAged(r.names()[0], text, 0)
		r.drain()
		r.wantGot("mary@example.net", "mary@example.net", "busy@example.net")
		r.wantFiles()
	}
}

func TestProgressDoesNotPassToANewFileOfTheSameName(t *testing.T) {
	r := newRig(t)
	r.deferOneOfTwo()
	r.put("m.tmp", mail("mary@example.net, busy@example.net")+"corrected\r\n")
	r.drain()
	r.wantGot("mary@example.net", "mary@example.net", "busy@example.net")
}

func TestOrphanedProgressIsRemoved(t *testing.T) {
	timed(t, func(t *testing.T, r *rig) {
		r.deferOneOfTwo()
		r.put(r.names()[0]+".new", "{")
		mailtest.Must(t, os.Remove(r.path("m.tmp")))
		r.drain()
		r.wantFiles()

		r.answer("busy@example.net", errBusyMailbox)
		r.put("m.eml", mail("busy@example.net"))
		r.run()
		pass(0)
		mailtest.Must(t, os.Remove(r.path("m.tmp")))
		pass(time.Minute)
		r.wantFiles()
	})
}

func TestProgressStaysInMemoryWhenTheDiskIsFull(t *testing.T) {
	timed(t, func(t *testing.T, r *rig) {
		r.fail(claim.OpWrite, errors.New("no space left"))
		r.answer("busy@example.net", errBusyMailbox)
		r.put("m.eml", mail("mary@example.net, busy@example.net"))
		r.run()
		pass(time.Minute)
		mailtest.Must(t, os.Rename(r.Dir, r.Dir+".away"))
		pass(2 * time.Second)
		mailtest.Must(t, os.Rename(r.Dir+".away", r.Dir))
		r.answer("busy@example.net", nil)
		pass(2 * time.Minute)
		r.wantGot("mary@example.net", "busy@example.net")
		r.wantLogged(1, "no space left")
	})
}

func TestFileThatCannotBeDeletedIsNotSentAgain(t *testing.T) {
	timed(t, func(_ *testing.T, r *rig) {
		mend := r.fail(claim.OpRemove, errors.New("injected fault"))
		r.put("m.eml", mail("mary@example.net"))
		r.drain()
		r.run()
		pass(time.Minute)
		r.wantLogged(2, "injected fault") // once by each
		mend()
		pass(poll)
		r.wantGot("mary@example.net")
		r.wantFiles()
	})
}
