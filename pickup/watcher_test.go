package pickup_test

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/time/rate"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/pickup"
	"github.com/mailroot/mailroot/replay"
)

// The life cycle itself is tested with its engine, in internal/intake.

var acceptAll = envelope.TransportFunc(func(context.Context, *envelope.Envelope, *envelope.Message) error { return nil })

func TestWatcherNamesAWrongSetting(t *testing.T) {
	dir := t.TempDir()
	file := filepath.Join(dir, "file")
	mailtest.Must(t, os.WriteFile(file, nil, 0o600))
	for cause, w := range map[string]*pickup.DirectoryWatcher{
		"Dir is empty":      {Transport: acceptAll},
		"Transport is nil":  {Dir: dir},
		"PollInterval":      {Dir: dir, Transport: acceptAll, PollInterval: -1},
		"Limiter":           {Dir: dir, Transport: acceptAll, Limiter: rate.NewLimiter(1, 0)},
		"watched directory": {Dir: file, Transport: acceptAll},
	} {
		for _, start := range []func(context.Context) error{w.Run, w.Drain} {
			if err := start(t.Context()); err == nil || !strings.Contains(err.Error(), cause) {
				t.Errorf("got %v, want an error with %q", err, cause)
			}
		}
	}
}

func TestWatcherMakesAMissingDirectory(t *testing.T) {
	for forbidden, parser := range map[fs.FileMode]pickup.FileParser{0o007: nil, 0o077: &replay.Parser{}} {
		w := pickup.DirectoryWatcher{Dir: filepath.Join(t.TempDir(), "mail", "in"), Transport: acceptAll, Parser: parser}
		mailtest.Must(t, w.Drain(t.Context()))
		info, err := os.Stat(w.Dir)
		mailtest.Must(t, err)
		if runtime.GOOS != "windows" && info.Mode()&forbidden != 0 {
			t.Errorf("with %T the directory has mode %v", parser, info.Mode())
		}
	}
}

func TestWatcherTakesAHundredFilesAMinuteByDefault(t *testing.T) {
	for limiter, want := range map[*rate.Limiter]time.Duration{nil: 6 * time.Second, pickup.PerMinute(0): 0} {
		synctest.Test(t, func(t *testing.T) {
			w := pickup.DirectoryWatcher{Dir: t.TempDir(), Transport: acceptAll, Limiter: limiter}
			for i := range 110 {
				path := filepath.Join(w.Dir, fmt.Sprint(i, ".eml"))
				mailtest.Must(t, os.WriteFile(path, []byte("From: app@example.com\nTo: mary@example.net\n\nhello\n"), 0o600))
				mailtest.Must(t, os.Chtimes(path, time.Time{}, time.Now().Add(-time.Hour)))
			}
			began := time.Now()
			mailtest.Must(t, w.Drain(t.Context()))
			left, err := os.ReadDir(w.Dir)
			if took := time.Since(began).Round(time.Millisecond); took != want || len(left) > 0 || err != nil {
				t.Errorf("110 files took %v, want %v; %d are left (%v)", took, want, len(left), err)
			}
		})
	}
}
