//go:build unix

package intake_test

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mailroot/mailroot/internal/claim"
	"github.com/mailroot/mailroot/internal/mailtest"
)

func TestOnlyRegularFilesAreOpened(t *testing.T) {
	timed(t, func(t *testing.T, r *rig) {
		r.put("private", mail("outside@example.net"))
		r.put("good.eml", mail("mary@example.net"))
		mailtest.Must(t, os.Symlink("private", r.path("link.eml")))
		mailtest.Must(t, os.Mkdir(r.path("folder.eml"), 0o700))
		mailtest.Must(t, unix.Mkfifo(r.path("pipe.tmp"), 0o600))
		r.Hook = func(op claim.Op, name string) error {
			if op == claim.OpOpen {
				want(t, "the file opened", name, "good.eml")
			}
			return nil
		}
		r.run()
		pass(time.Minute)
		r.wantGot("mary@example.net")
		r.wantFiles("folder.eml", "link.eml", "pipe.tmp", "private")
		r.wantLogged(3, "not a regular file")
	})
}

func TestLinkSwappedInAtTheLastMomentIsNotFollowed(t *testing.T) {
	r := newRig(t)
	r.put("private", mail("outside@example.net"))
	r.put("m.eml", mail("mary@example.net"))
	mailtest.Must(t, os.Symlink("private", r.path("link")))
	r.once(claim.OpOpen, func() { want(t, "error", os.Rename(r.path("link"), r.path("m.eml")), nil) })
	r.drain()
	r.wantGot()
	r.wantFiles("m.eml", "private")
}

func TestDirectoryMayBeALink(t *testing.T) {
	r := newRig(t)
	r.put("m.eml", mail("mary@example.net"))
	link := filepath.Join(t.TempDir(), "link")
	mailtest.Must(t, os.Symlink(r.Dir, link))
	r.Dir = link
	r.drain()
	r.wantGot("mary@example.net")
}

func TestWorldWritableDirectoryEarnsAWarning(t *testing.T) {
	r := newRig(t)
	mailtest.Must(t, os.Chmod(r.Dir, 0o777))
	r.drain()
	r.wantLogged(1, "world-writable")
}

func TestFlockOfAWriterIsRespected(t *testing.T) {
	timed(t, func(t *testing.T, r *rig) {
		r.fail(claim.OpProbe, unix.EACCES)
		r.put("m.eml", mail("mary@example.net"))
		writer := r.open("m.eml")
		mailtest.Must(t, unix.Flock(int(writer.Fd()), unix.LOCK_SH)) // as .NET does
		r.drain()
		r.wantGot()
		mailtest.Must(t, writer.Close())
		r.drain()
		r.wantGot("mary@example.net")
	})
}

func TestNothingIsSentFromAReadOnlyDirectory(t *testing.T) {
	r := newRig(t)
	r.put("new.eml", mail("mary@example.net"))
	r.put("recovered.tmp", mail("mary@example.net"))
	mailtest.Must(t, os.Chmod(r.Dir, 0o500))
	defer func() { mailtest.Must(t, os.Chmod(r.Dir, 0o700)) }()
	if unix.Access(r.Dir, unix.W_OK) == nil {
		t.Skip("root can write anywhere")
	}
	r.drain()
	r.wantGot()
	r.wantLogged(2, "permission denied")
}

func TestProgressFileOfAnotherAccountIsIgnored(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("only root can give a file away")
	}
	r := newRig(t)
	r.deferOneOfTwo()
	mailtest.Must(t, os.Chown(r.path(r.names()[0]), 65534, 65534))
	r.drain()
	r.wantGot("mary@example.net", "mary@example.net", "busy@example.net")
	r.wantLogged(1, "not ours")
}
