package pickup_test

import (
	"bufio"
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/pickup"
)

const watchedDirVariable = "MAILROOT_TEST_WATCHED_DIR"

// The watcher gets no lease on these files, and can read them only through its group.
func TestWriterAndWatcherUnderDifferentAccounts(t *testing.T) {
	if dir := os.Getenv(watchedDirVariable); dir != "" {
		printWhatIsSent(t, dir)
		return
	}
	dir, await := watchAsNobody(t)
	create := func(name string, perm os.FileMode, body string) *os.File {
		file, err := os.OpenFile(filepath.Join(dir, name), os.O_WRONLY|os.O_CREATE, 0o600)
		mailtest.Must(t, err)
		mailtest.Must(t, file.Chmod(perm))
		_, err = file.WriteString("From: app@example.com\nTo: mary@example.net\n\n" + body)
		mailtest.Must(t, err)
		return file
	}
	mailtest.Must(t, create("first.eml", 0o640, "first").Close())
	await(`sent "first\r\n"`)

	slow := create("slow.eml", 0o640, "one half")
	mailtest.Must(t, os.Chtimes(slow.Name(), time.Time{}, time.Now().Add(-time.Hour))) // only its being open holds it back
	mailtest.Must(t, create("private.eml", 0o600, "private").Close())
	await("private.eml: permission denied")
	mailtest.Must(t, os.Chmod(filepath.Join(dir, "private.eml"), 0o640))
	await(`sent "private\r\n"`)

	_, err := slow.WriteString(" and the other")
	mailtest.Must(t, err)
	mailtest.Must(t, slow.Close())
	await(`sent "one half and the other\r\n"`)
}

// watchAsNobody runs this test again as the watcher. Await waits for a line of its
// output, and fails if anything else is sent first.
func watchAsNobody(t *testing.T) (dir string, await func(text string)) {
	const nobody = 65534
	dir = t.TempDir()
	if os.Geteuid() != 0 || os.Chown(dir, nobody, nobody) != nil {
		t.Skip("needs root, to change accounts")
	}
	mailtest.Must(t, os.Chmod(filepath.Dir(dir), 0o711))
	mailtest.Must(t, os.Chmod(dir, 0o770|os.ModeSetgid))

	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	child := exec.CommandContext(ctx, "/proc/self/exe", "-test.run=^"+t.Name()+"$") // its own path may be closed to others
	child.Env, child.Stderr = append(os.Environ(), watchedDirVariable+"="+dir), t.Output()
	child.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	output, err := child.StdoutPipe()
	mailtest.Must(t, err)
	mailtest.Must(t, child.Start())
	t.Cleanup(func() {
		cancel()
		_ = child.Wait() // it was killed
	})
	lines := bufio.NewScanner(output)
	return dir, func(text string) {
		t.Helper()
		for lines.Scan() && !strings.Contains(lines.Text(), text) && !strings.HasPrefix(lines.Text(), "sent") {
			t.Log(lines.Text())
		}
		if !strings.Contains(lines.Text(), text) {
			t.Fatalf("the watcher said %q, want %q", lines.Text(), text)
		}
	}
}

func printWhatIsSent(t *testing.T, dir string) {
	w := pickup.DirectoryWatcher{
		Dir: dir, PollInterval: 200 * time.Millisecond, SettleTime: 10 * time.Millisecond,
		Logger: slog.New(slog.NewTextHandler(os.Stdout, nil)),
		Transport: envelope.TransportFunc(func(_ context.Context, _ *envelope.Envelope, msg *envelope.Message) error {
			body, err := msg.Body.Bytes()
			fmt.Printf("sent %q\n", body)
			return err
		}),
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	mailtest.Must(t, w.Run(ctx))
}
