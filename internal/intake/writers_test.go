package intake_test

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/mailroot/mailroot/internal/claim"
	"github.com/mailroot/mailroot/internal/mailtest"
)

func TestFileWrittenInStepsIsTakenWhole(t *testing.T) {
	onLinux(t)
	timed(t, func(t *testing.T, r *rig) {
		r.append("m.eml", mail("mary@example.net"))
		r.run()
		for range 5 {
			pass(settle - 50*time.Millisecond)
			r.append("m.eml", "more\r\n")
		}
		pass(settle - time.Millisecond)
		r.wantGot()
		pass(time.Millisecond)
		want(t, "the body", r.body(0), "hello\r\n"+strings.Repeat("more\r\n", 5))
	})
}

func TestFileThatIsOpenForWritingWaits(t *testing.T) {
	onLinux(t)
	for _, name := range []string{"m.eml", "m.tmp"} {
		timed(t, func(t *testing.T, r *rig) {
			r.put(name, mail("mary@example.net"))
			writer := r.open(name)
			r.drain()
			r.run()
			pass(5 * time.Minute)
			r.wantFiles(name)
			r.write(writer, "second half\r\n")
			mailtest.Must(t, writer.Close())
			pass(poll + settle)
			want(t, "the body", r.body(0), "hello\r\nsecond half\r\n")
			r.wantLogged(0, "\n")
		})
	}
}

func TestWhereNothingCanTellAFileWaitsAWholePoll(t *testing.T) {
	timed(t, func(t *testing.T, r *rig) {
		r.fail(claim.OpProbe, fs.ErrPermission)
		r.append("m.eml", mail("mary@example.net"))
		r.run()
		pass(poll - time.Second)
		r.append("m.eml", "second half\r\n")
		pass(poll - time.Millisecond)
		r.wantGot()
		pass(2 * time.Second)
		want(t, "the body", r.body(0), "hello\r\nsecond half\r\n")
	})
}

func TestDrainWaitsOutTheSettleTime(t *testing.T) {
	onLinux(t)
	for age, wait := range map[time.Duration]time.Duration{time.Hour: 0, 0: settle, -time.Hour: settle} {
		timed(t, func(t *testing.T, r *rig) {
			r.putAged("m.eml", mail("mary@example.net"), age)
			began := time.Now()
			r.drain()
			want(t, "the wait", time.Since(began).Round(time.Millisecond), wait)
			r.wantGot("mary@example.net")
		})
	}
}

func TestDrainLeavesAFileThatNeverSettles(t *testing.T) {
	timed(t, func(t *testing.T, r *rig) {
		r.append("m.eml", mail("mary@example.net"))
		go func() {
			for range 200 {
				time.Sleep(101 * time.Millisecond)
				r.append("m.eml", "more\r\n")
			}
		}()
		began := time.Now()
		r.drain()
		want(t, "it gave up in time", time.Since(began) < 2*poll, true)
		pass(time.Minute)
		r.wantFiles("m.eml")
	})
}

func TestUnfinishedFileWaitsAMinute(t *testing.T) {
	const cut = "From: " + sender + "\r\nTo: mary@example.ne"
	timed(t, func(_ *testing.T, r *rig) {
		r.putAged("empty.eml", "", 10*time.Second)
		r.putAged("cut.eml", cut, 10*time.Second)
		r.putAged("slow.eml", cut, 10*time.Second)
		r.put("good.eml", mail("ann@example.net"))
		began := time.Now()
		r.drain()
		r.run()
		pass(30*time.Second - time.Since(began))
		r.wantFiles("cut.eml", "empty.eml", "slow.eml")
		r.append("slow.eml", "t\r\n\r\nhello\r\n")
		pass(19 * time.Second)
		r.wantFiles("cut.eml", "empty.eml")
		r.wantGot("ann@example.net", "mary@example.net")
		r.wantLogged(0, "\n")
		pass(11 * time.Second)
		r.wantFiles("cut.bad", "empty.bad")
	})
}

func TestFileThatGrowsBeforeItIsSent(t *testing.T) {
	onUnix(t)
	timed(t, func(t *testing.T, r *rig) {
		r.put("m.eml", mail("mary@example.net"))
		r.once(claim.OpRename, func() { r.append("m.eml", "more\r\n") })
		r.run()
		pass(time.Minute)
		r.wantGot("mary@example.net")
		want(t, "the body", r.body(0), "hello\r\nmore\r\n")
		r.wantFiles()
	})
}

func TestFileThatGrowsWhileItIsSent(t *testing.T) {
	onUnix(t)
	timed(t, func(t *testing.T, r *rig) {
		r.put("m.eml", mail("mary@example.net"))
		r.once(claim.OpRemove, func() { r.append("m.tmp", "more\r\n") })
		r.run()
		pass(0)
		r.wantFiles("m.tmp")
		pass(time.Minute)
		want(t, "the second body", r.body(1), "hello\r\nmore\r\n")
		r.wantFiles()
		r.wantLogged(1, "changed while it was being sent")
	})
}

func TestFileThatIsOpenedWhileItIsSent(t *testing.T) {
	onLinux(t)
	timed(t, func(t *testing.T, r *rig) {
		r.put("m.eml", mail("mary@example.net"))
		var writer *os.File
		r.inSend(func(context.Context) error { writer = r.open("m.tmp"); return nil })
		r.run()
		pass(time.Minute)
		r.wantFiles(note, "m.tmp")
		mailtest.Must(t, writer.Close())
		pass(poll)
		r.wantFiles()
		r.wantGot("mary@example.net")
	})
}

func TestFileThatIsReplacedBeforeTheClaim(t *testing.T) {
	onUnix(t)
	timed(t, func(t *testing.T, r *rig) {
		r.put("m.eml", mail("withdrawn@example.net"))
		r.put("draft", mail("mary@example.net"))
		r.once(claim.OpRename, func() { want(t, "error", os.Rename(r.path("draft"), r.path("m.eml")), nil) })
		r.run()
		pass(0)
		r.wantFiles("m.eml")
		pass(poll)
		r.wantGot("mary@example.net")
		r.wantFiles()
	})
}

func TestClaimOfALiveWatcherIsLeftUntilItLetsGo(t *testing.T) {
	timed(t, func(t *testing.T, r *rig) {
		r.put("m.tmp", mail("mary@example.net"))
		dir, err := claim.OpenDir(r.Dir, nil)
		mailtest.Must(t, err)
		defer dir.Close()
		held, err := dir.Open("m.tmp")
		mailtest.Must(t, err)
		mailtest.Must(t, held.Lock())
		r.drain()
		r.run()
		pass(5 * time.Minute)
		r.wantGot()
		held.Close()
		pass(poll)
		r.wantGot("mary@example.net")
	})
}

func TestTmpFileThatAppearsLaterMayBeADraft(t *testing.T) {
	timed(t, func(t *testing.T, r *rig) {
		r.run()
		pass(0)
		r.put("draft.tmp", mail("mary@example.net"))
		r.put("abandoned.tmp", mail("ann@example.net"))
		pass(30 * time.Second)
		r.wantGot()
		mailtest.Must(t, os.Rename(r.path("draft.tmp"), r.path("m.eml")))
		pass(time.Minute)
		r.wantGot("mary@example.net", "ann@example.net")
	})
}

func TestNoClaimNoSend(t *testing.T) {
	for _, op := range []claim.Op{claim.OpList, claim.OpStat, claim.OpOpen, claim.OpLock, claim.OpRename} {
		timed(t, func(_ *testing.T, r *rig) {
			mend := r.fail(op, errors.New("injected fault"))
			r.put("m.eml", mail("mary@example.net"))
			r.run()
			pass(time.Minute)
			r.wantFiles("m.eml")
			r.wantEvents("")
			r.wantLogged(1, "injected fault")
			mend()
			pass(poll)
			r.wantGot("mary@example.net")
		})
	}
}
