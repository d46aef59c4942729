package intake_test

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/claim"
	"github.com/mailroot/mailroot/internal/intake"
	"github.com/mailroot/mailroot/internal/mailtest"
)

func TestFileIsClaimedThenSentThenDeleted(t *testing.T) {
	r := newRig(t)
	r.put("m.eml", mail("mary@example.net"))
	r.inSend(func(context.Context) error {
		r.wantFiles("m.tmp")
		r.wantEvents("RECEIVE")
		return nil
	})
	r.drain()
	r.wantGot("mary@example.net")
	r.wantFiles()
	r.wantLogged(0, "\n")
	e := r.events[0]
	want(t, "File", e.File, r.path("m.eml"))
	want(t, "ID", e.ID, r.calls[0].env.ID)
	want(t, "Stage", e.Stage, envelope.StageDirectory)
}

func TestWhichNamesAreTaken(t *testing.T) {
	for _, anyName := range []bool{false, true} {
		r := newRig(t)
		r.AnyName = anyName
		for _, name := range []string{"a.eml", "b.EML", "c.tmp", "d.TMP", "e.txt", "f", "g.bad", "h.BAD", ".i.eml"} {
			r.put(name, mail("mary@example.net"))
		}
		if r.drain(); anyName {
			r.wantFiles(".i.eml", "g.bad", "h.BAD")
		} else {
			r.wantFiles(".i.eml", "e.txt", "f", "g.bad", "h.BAD")
		}
		want(t, "the number sent", len(r.got), 9-len(r.names()))
	}
}

func TestCollisionsReplaceNothing(t *testing.T) {
	for _, stem := range []string{"m", strings.Repeat("é", 125)} {
		r := newRig(t)
		r.answer("busy@example.net", errBusyMailbox)
		r.put(stem+".tmp", mail("busy@example.net"))
		r.put(stem+".bad", "older")
		r.put(stem+".eml", mail("busy@example.net")+"second")
		r.drain()
		for _, text := range []string{"not mail\r\n\r\n", "nor this\r\n\r\n"} {
			r.put(stem+".eml", text)
			r.drain()
		}
		var kept []string
		for _, name := range r.names() {
			if name[0] != '.' {
				kept = append(kept, filepath.Ext(name)+" "+r.read(name))
				want(t, name+" is UTF-8", utf8.ValidString(name), true)
			}
		}
		slices.Sort(kept)
		if !slices.Equal(kept, []string{
			".bad nor this\r\n\r\n", ".bad not mail\r\n\r\n", ".bad older",
			".tmp " + mail("busy@example.net"), ".tmp " + mail("busy@example.net") + "second",
		}) {
			t.Errorf("the directory holds %q", kept)
		}
	}
}

func TestCollisionAddsTheTimeAndThenACount(t *testing.T) {
	timed(t, func(_ *testing.T, r *rig) {
		for range 3 {
			r.put("m.eml", "not mail\r\n\r\n")
			r.drain()
		}
		r.wantFiles("m.bad", "m20000101000000000-1.bad", "m20000101000000000.bad")
	})
}

func TestBadmailKeepsItsBytesAndIsLoggedOnce(t *testing.T) {
	onUnix(t)
	timed(t, func(t *testing.T, r *rig) {
		const text = "To: mary@example.net\n\nhello"
		r.put("m\nlevel=ERROR.eml", text)
		r.run()
		pass(time.Minute)
		want(t, "the content", r.read("m\nlevel=ERROR.bad"), text)
		r.wantEvents("RECEIVE BADMAIL")
		r.wantLogged(1, "\n")
		r.wantLogged(1, "has no sender")
		want(t, "File", r.events[1].File, r.path("m\nlevel=ERROR.bad"))
	})
}

func TestParserWarningsAreLoggedOnce(t *testing.T) {
	timed(t, func(_ *testing.T, r *rig) {
		r.answer("busy@example.net", errBusyMailbox)
		r.put("m.eml", "From: "+sender+"\r\nTo: busy@example.net\r\nX-Receiver: late@example.net\r\n\r\nhello\r\n")
		r.run()
		pass(time.Minute)
		r.wantLogged(1, "X-Receiver is removed")
	})
}

func TestOldestFirst(t *testing.T) {
	r := newRig(t)
	addresses := r.fill(100)
	r.drain()
	r.wantGot(addresses...)
}

func TestWorkInFlightIsBounded(t *testing.T) {
	for size, inFlight := range map[int64]int{1 << 10: 6, 9 << 20: 4} {
		timed(t, func(t *testing.T, r *rig) {
			r.Concurrency = 6
			r.Parse = func(io.ReaderAt, int64) (*envelope.Envelope, *envelope.Message, error) {
				return mailtest.Envelope(sender, "mary@example.net"), new(envelope.Message), nil
			}
			r.fill(10)
			for _, name := range r.names() {
				mailtest.Must(t, os.Truncate(r.path(name), size))
				r.age(name, time.Hour)
			}
			release := make(chan struct{})
			r.inSend(func(context.Context) error { <-release; return nil })
			r.run()
			pass(time.Minute)
			want(t, "the number in flight", len(r.allCalls()), inFlight)
			close(release)
			pass(0)
			want(t, "the number sent", len(r.allCalls()), 10)
		})
	}
}

func TestNameIsFreeWhileItsFileIsInFlight(t *testing.T) {
	timed(t, func(_ *testing.T, r *rig) {
		r.Concurrency = 2
		release := make(chan struct{})
		r.inSend(func(context.Context) error { <-release; return nil })
		r.put("m.eml", mail("mary@example.net"))
		r.run()
		pass(0)
		r.put("m.eml", mail("mary@example.net"))
		pass(poll)
		r.wantFiles("m.tmp", "m2*.tmp")
		pass(5 * time.Minute) // long enough for its own claims to look abandoned
		close(release)
		pass(time.Hour)
		r.wantGot("mary@example.net", "mary@example.net")
	})
}

func TestTwoWatchersSendEachFileOnce(t *testing.T) {
	r := newRig(t)
	r.Concurrency, r.SettleTime = 4, 0
	addresses := r.fill(400)
	var watchers sync.WaitGroup
	for range 3 {
		watchers.Go(func() { want(t, "Drain's error", intake.Drain(t.Context(), r.Config), nil) })
	}
	watchers.Wait()
	slices.Sort(r.got)
	r.wantGot(addresses...)
	r.wantFiles()
	r.wantLogged(0, "\n")
}

func TestHardLinksAreSeparateMessages(t *testing.T) {
	onUnix(t)
	timed(t, func(t *testing.T, r *rig) {
		r.Concurrency = 4
		r.put("0.eml", mail("mary@example.net"))
		for _, name := range []string{"1.eml", "2.eml", "3.eml", "4.eml"} {
			mailtest.Must(t, os.Link(r.path("0.eml"), r.path(name)))
		}
		began := time.Now()
		r.drain()
		want(t, "the time taken", time.Since(began), 0)
		identities := map[string]bool{}
		for _, c := range r.calls {
			identities[string(c.ticket.File)] = true
		}
		want(t, "the number of identities", len(identities), 5)
		r.wantFiles()
	})
}

func TestDirectoryThatVanishesAndReturns(t *testing.T) {
	timed(t, func(t *testing.T, r *rig) {
		r.run()
		pass(0)
		mailtest.Must(t, os.Remove(r.Dir))
		pass(time.Minute)
		mailtest.Must(t, os.Mkdir(r.Dir, 0o700))
		r.put("m.eml", mail("mary@example.net"))
		pass(time.Second)
		r.wantGot("mary@example.net")
		r.wantLogged(1, "the directory is gone")

		mailtest.Must(t, os.Rename(r.Dir, r.Dir+".old"))
		mailtest.Must(t, os.Mkdir(r.Dir, 0o700))
		r.put("m.tmp", mail("ann@example.net"))
		pass(time.Second)
		r.wantGot("mary@example.net", "ann@example.net")
	})
}

func TestShutdown(t *testing.T) {
	stopDuring := func(r *rig, send func(context.Context) error) (time.Duration, error) {
		r.fill(2)
		r.inSend(send)
		stop := r.run()
		pass(0)
		began := time.Now()
		err := stop()
		return time.Since(began), err
	}
	t.Run("lets a send finish", func(t *testing.T) {
		timed(t, func(t *testing.T, r *rig) {
			took, err := stopDuring(r, func(ctx context.Context) error { time.Sleep(9 * time.Second); return ctx.Err() })
			mailtest.Must(t, err)
			want(t, "the time taken", took, 9*time.Second)
			r.wantFiles("0001.eml")
		})
	})
	t.Run("cuts a slow one short", func(t *testing.T) {
		timed(t, func(t *testing.T, r *rig) {
			took, err := stopDuring(r, func(ctx context.Context) error { <-ctx.Done(); return ctx.Err() })
			mailtest.Must(t, err)
			want(t, "the time taken", took, 10*time.Second)
			r.wantFiles(note, "0001.eml", "0002.tmp")
		})
	})
	t.Run("waits without limit if told to", func(t *testing.T) {
		timed(t, func(t *testing.T, r *rig) {
			r.ShutdownTimeout = -1
			_, err := stopDuring(r, func(ctx context.Context) error { time.Sleep(time.Hour); return ctx.Err() })
			mailtest.Must(t, err)
			r.wantFiles("0001.eml")
		})
	})
	t.Run("leaves a deaf one behind, with its claim", func(t *testing.T) {
		timed(t, func(t *testing.T, r *rig) {
			took, err := stopDuring(r, func(context.Context) error { time.Sleep(time.Hour); return nil })
			want(t, "it failed", err != nil, true)
			want(t, "the time taken", took, 12*time.Second)
			r.inSend(nil)
			r.drain()
			r.wantFiles("0002.tmp")
			pass(time.Hour)
			r.wantFiles()
			r.wantGot("u0001@example.net", "u0000@example.net")
		})
	})
}

func TestDrainStopsWithItsContext(t *testing.T) {
	r := newRig(t)
	r.fill(3)
	ctx, cancel := context.WithCancel(t.Context())
	r.inSend(func(context.Context) error { cancel(); return nil })
	want(t, "cancelled", errors.Is(intake.Drain(ctx, r.Config), context.Canceled), true)
	r.wantFiles("0001.eml", "0002.eml")
}

func TestBodyIsUnreadableAfterSend(t *testing.T) {
	r := newRig(t)
	var kept envelope.Body
	r.Transport = envelope.TransportFunc(func(_ context.Context, _ *envelope.Envelope, msg *envelope.Message) error {
		kept = msg.Body
		return nil
	})
	r.put("m.eml", mail("mary@example.net")+strings.Repeat("a long message\r\n", 10_000))
	r.drain()
	_, err := kept.Bytes()
	want(t, "closed", errors.Is(err, os.ErrClosed), true)
}

func TestPollsDoNotLookAgainAtKnownFiles(t *testing.T) {
	timed(t, func(t *testing.T, r *rig) {
		steps := map[claim.Op]int{}
		r.Hook = func(op claim.Op, _ string) error { r.locked(func() { steps[op]++ }); return nil }
		r.inSend(func(context.Context) error { time.Sleep(time.Second); return nil })
		r.fill(50)
		r.run()
		pass(45 * time.Second)
		r.locked(func() {
			want(t, "listings during a backlog", steps[claim.OpList], 1)
			want(t, "files opened", steps[claim.OpOpen], 46)
		})
	})
}
