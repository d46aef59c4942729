//go:build unix

package claim

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mailroot/mailroot/internal/mailtest"
)

// These are the paths for other kernels and file systems. The usual ones are
// tested through internal/intake.

func dirWithFile(t *testing.T, hook Hook) *Dir {
	d, err := OpenDir(t.TempDir(), hook)
	mailtest.Must(t, err)
	t.Cleanup(d.Close)
	mailtest.Must(t, os.WriteFile(d.Path("m.eml"), []byte("text"), 0o600))
	return d
}

func mustOpen(t *testing.T, d *Dir, name string) *File {
	f, err := d.Open(name)
	mailtest.Must(t, err)
	t.Cleanup(f.Close)
	return f
}

func TestIdentityWithoutABirthTime(t *testing.T) {
	d := dirWithFile(t, nil)
	d.plainStat.Store(true)
	f := mustOpen(t, d, "m.eml")
	unclaimed, _ := f.Identity()
	mailtest.Must(t, f.Rename("m", ".tmp"))
	claimed, strong := f.Identity()
	f.Close()

	f = mustOpen(t, d, "m.tmp")
	mailtest.Must(t, f.Adopt())
	recovered, _ := f.Identity()
	if strong || bytes.Equal(unclaimed, claimed) || !bytes.Equal(claimed, recovered) {
		t.Errorf("strong is %v; the identities are %x, %x and %x", strong, unclaimed, claimed, recovered)
	}
}

func TestLeaseIsNotTrustedOnAShare(t *testing.T) {
	d := dirWithFile(t, nil)
	d.remote = true
	if got := mustOpen(t, d, "m.eml").Writers(); got != UnknownWriters {
		t.Errorf("got %v", got)
	}
}

func TestFileReopenedForNFSCanBeLockedAndClaimed(t *testing.T) {
	d := dirWithFile(t, nil)
	f := mustOpen(t, d, "m.eml")
	if !f.reopenWritable() {
		t.Fatal("not reopened")
	}
	mailtest.Must(t, f.Lock())
	if err := mustOpen(t, d, "m.eml").Lock(); !errors.Is(err, ErrBusy) {
		t.Errorf("a second lock gave %v", err)
	}
	mailtest.Must(t, f.Rename("m", ".tmp"))
	mailtest.Must(t, f.Remove())
}

func TestNameIsShortenedForAFileSystemThatAllowsLess(t *testing.T) {
	tooLong := error(unix.ENAMETOOLONG)
	d := dirWithFile(t, func(op Op, _ string) (err error) {
		if op == OpRename {
			err, tooLong = tooLong, nil
		}
		return err
	})
	f := mustOpen(t, d, "m.eml")
	mailtest.Must(t, f.Rename(strings.Repeat("x", 200), ".tmp"))
	if want := strings.Repeat("x", 123) + ".tmp"; f.Name() != want {
		t.Errorf("got %q", f.Name())
	}
}

func TestFileTakenByAnotherBeforeTheLockIsGone(t *testing.T) {
	d := dirWithFile(t, nil)
	slow, quick := mustOpen(t, d, "m.eml"), mustOpen(t, d, "m.eml")
	mailtest.Must(t, errors.Join(quick.Lock(), quick.Remove()))
	quick.Close()
	mailtest.Must(t, slow.Lock())
	for _, err := range []error{slow.Adopt(), slow.Rename("m", ".tmp")} {
		if !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("got %v", err)
		}
	}
}

func TestNoteIsNeverReadThroughALink(t *testing.T) {
	d := dirWithFile(t, nil)
	mailtest.Must(t, os.Symlink("m.eml", d.Path(".note")))
	if _, err := d.ReadNote(".note"); !errors.Is(err, ErrForeign) {
		t.Errorf("got %v", err)
	}
	mailtest.Must(t, d.WriteNote(".note", []byte("ours")))
	if target, _ := os.ReadFile(d.Path("m.eml")); string(target) != "text" {
		t.Errorf("the link's target now holds %q", target)
	}
}
