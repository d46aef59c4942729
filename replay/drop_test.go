package replay_test

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/replay"
)

func sample(t *testing.T) (env *envelope.Envelope, msg *envelope.Message, file string) {
	t.Helper()
	env, msg = mailtest.Envelope("ann@a.example", "ben@b.example"), mailtest.Message(t, complete+"\nHello\n")
	env.ID = "../outside"
	return env, msg, export(t, env, msg)
}

func entries(t *testing.T, dir string) []string {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(dir, "*"))
	mailtest.Must(t, err)
	return paths
}

func TestDropSavesFile(t *testing.T) {
	env, msg, want := sample(t)
	drop := &replay.DropDirectory{Dir: filepath.Join(t.TempDir(), "new", "drop")}
	for range 2 {
		var traced envelope.Delivery
		mailtest.Must(t, drop.Send(envelope.WithDeliveryTrace(t.Context(), func(d envelope.Delivery) { traced = d }), env, msg))
		paths := entries(t, drop.Dir)
		if len(paths) != 1 || filepath.Ext(paths[0]) != ".eml" || traced.Remote != drop.Dir || !strings.Contains(traced.Reply, filepath.Base(paths[0])) {
			t.Fatalf("saved %q and traced %+v", paths, traced)
		}
		if got, err := os.ReadFile(paths[0]); string(got) != want {
			t.Errorf("saved %q: %v", got, err)
		}
		for path, perm := range map[string]fs.FileMode{drop.Dir: 0o700, paths[0]: 0o600} {
			if info, err := os.Stat(path); err != nil || runtime.GOOS != "windows" && info.Mode().Perm() != perm {
				t.Errorf("%s is not private: %v", path, err)
			}
		}
		mailtest.Must(t, os.RemoveAll(drop.Dir))
	}
}

func TestDropQuota(t *testing.T) {
	env, msg, file := sample(t)
	drop := &replay.DropDirectory{Dir: t.TempDir(), Quota: 5 * int64(len(file))}
	mailtest.Must(t, os.WriteFile(filepath.Join(drop.Dir, "older"), []byte(file), 0o600))
	var senders sync.WaitGroup
	for range 12 {
		senders.Go(func() {
			if err := drop.Send(t.Context(), env, msg); err != nil && !errors.Is(err, envelope.ErrUnavailable) {
				t.Error(err)
			}
		})
	}
	senders.Wait()
	paths := entries(t, drop.Dir)
	if err := drop.Send(t.Context(), env, msg); len(paths) != 5 || !errors.Is(err, envelope.ErrUnavailable) {
		t.Fatalf("%d files, and then %v", len(paths), err)
	}
	mailtest.Must(t, os.Remove(paths[0]))
	msg.Body = envelope.NewBody(make([]byte, drop.Quota))
	if err := drop.Send(t.Context(), env, msg); err == nil || errors.Is(err, envelope.ErrUnavailable) || envelope.Classify(err, 1)[0].Permanent() {
		t.Errorf("a message over the whole quota gave %v", err)
	}
	msg.Body = envelope.Body{}
	mailtest.Must(t, drop.Send(t.Context(), env, msg))
}

func TestDropCountsOnlyNowAndThen(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		env, msg, _ := sample(t)
		drop := &replay.DropDirectory{Dir: t.TempDir(), Quota: 10_000}
		mailtest.Must(t, drop.Send(t.Context(), env, msg))
		for i := range 1000 {
			mailtest.Must(t, os.WriteFile(filepath.Join(drop.Dir, strconv.Itoa(i)), make([]byte, 10), 0o600))
		}
		mailtest.Must(t, drop.Send(t.Context(), env, msg))
		time.Sleep(time.Minute)
		if err := drop.Send(t.Context(), env, msg); !errors.Is(err, envelope.ErrUnavailable) {
			t.Fatalf("after a minute: %v", err)
		}
		mailtest.Must(t, os.RemoveAll(drop.Dir))
		if err := drop.Send(t.Context(), env, msg); !errors.Is(err, envelope.ErrUnavailable) {
			t.Fatalf("a large directory was counted again at once: %v", err)
		}
		time.Sleep(time.Second)
		mailtest.Must(t, drop.Send(t.Context(), env, msg))
	})
}

func TestDropSweepsAbandonedDrafts(t *testing.T) {
	env, msg, _ := sample(t)
	drop := &replay.DropDirectory{Dir: t.TempDir()}
	files := map[string]time.Duration{".old.mailroot-draft": 48 * time.Hour, ".live.mailroot-draft": 0, ".other": 48 * time.Hour}
	for name, age := range files {
		path := filepath.Join(drop.Dir, name)
		mailtest.Must(t, errors.Join(os.WriteFile(path, nil, 0o600), os.Chtimes(path, time.Time{}, time.Now().Add(-age))))
	}
	mailtest.Must(t, drop.Send(t.Context(), env, msg))
	for name := range files {
		if _, err := os.Stat(filepath.Join(drop.Dir, name)); (err != nil) != (name == ".old.mailroot-draft") {
			t.Errorf("%s: %v", name, err)
		}
	}
}

type readerAtFunc func(p []byte) (int, error)

func (f readerAtFunc) ReadAt(p []byte, _ int64) (int, error) { return f(p) }

func TestDropLeavesNothingOnFailure(t *testing.T) {
	env, msg, _ := sample(t)
	drop := &replay.DropDirectory{Dir: t.TempDir()}
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	for want, read := range map[error]readerAtFunc{
		fs.ErrNotExist: func([]byte) (int, error) { return 0, fs.ErrNotExist },
		context.Canceled: func(p []byte) (int, error) {
			if paths := entries(t, drop.Dir); len(paths) != 1 || filepath.Base(paths[0])[0] != '.' {
				t.Errorf("while writing, the directory has %q", paths)
			}
			cancel()
			return len(p), nil
		},
	} {
		msg.Body = envelope.NewBodyAt(read, 100)
		sendCtx := t.Context()
		if errors.Is(want, context.Canceled) {
			sendCtx = ctx
		}
		if err := drop.Send(sendCtx, env, msg); !errors.Is(err, want) || errors.Is(err, envelope.ErrUnavailable) || entries(t, drop.Dir) != nil {
			t.Errorf("got %v, want %v, and left %q", err, want, entries(t, drop.Dir))
		}
	}
}

func TestDropUnusableDirectory(t *testing.T) {
	env, msg, _ := sample(t)
	file := filepath.Join(t.TempDir(), "file")
	mailtest.Must(t, os.WriteFile(file, nil, 0o600))
	for _, drop := range []*replay.DropDirectory{{}, {Dir: file}, {Dir: file, Quota: 1 << 20}} {
		if err := drop.Send(t.Context(), env, msg); !errors.Is(err, envelope.ErrUnavailable) {
			t.Errorf("%q gave %v", drop.Dir, err)
		}
	}
}

func TestDropInvalidRecipient(t *testing.T) {
	env, msg, want := sample(t)
	env.Recipients = append(env.Recipients, envelope.Recipient{Address: "nobody"})
	drop := &replay.DropDirectory{Dir: t.TempDir()}
	outcomes := envelope.Classify(drop.Send(t.Context(), env, msg), 2)
	if outcomes[0] != nil || outcomes[1] == nil || outcomes[1].Enhanced != "5.1.3" {
		t.Fatalf("got %v", outcomes)
	}
	if got, err := os.ReadFile(entries(t, drop.Dir)[0]); string(got) != want {
		t.Errorf("saved %q: %v", got, err)
	}
}
