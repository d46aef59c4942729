package dirnotify

import (
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/mailroot/mailroot/internal/mailtest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// until returns the events up to the first that last is true of.
func until(t *testing.T, w *Watch, last func(Event) bool) (events []Event) {
	for !slices.ContainsFunc(events, last) {
		select {
		case batch := <-w.Events:
			events = append(events, batch...)
		case <-time.After(30 * time.Second):
			t.Fatalf("got only %v", events)
		}
	}
	return events
}

func TestEventsOfAWriter(t *testing.T) {
	dir := t.TempDir()
	w, err := Start(dir)
	mailtest.Must(t, err)
	defer w.Stop()
	mailtest.Must(t, os.WriteFile(filepath.Join(dir, "draft"), []byte("text"), 0o600))
	mailtest.Must(t, os.Rename(filepath.Join(dir, "draft"), filepath.Join(dir, "m.eml")))
	got := until(t, w, func(e Event) bool { return e.Name == "m.eml" })
	if runtime.GOOS != "linux" {
		return
	}
	if want := []Event{{Created, "draft"}, {Written, "draft"}, {Closed, "draft"}, {MovedIn, "m.eml"}}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	mailtest.Must(t, os.Rename(dir, dir+".old"))
	until(t, w, func(e Event) bool { return e.Op == Lost })
}

func TestMissingDirectory(t *testing.T) {
	if _, err := Start(filepath.Join(t.TempDir(), "missing")); err == nil {
		t.Error("no error")
	}
}
