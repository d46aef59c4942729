package main

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// stopper ends the watch at the first output.
type stopper struct {
	strings.Builder
	stop func()
}

func (s *stopper) Write(p []byte) (int, error) {
	s.stop()
	return s.Builder.Write(p)
}

func TestDroppedFileIsPrinted(t *testing.T) {
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "m.eml"), []byte("From: app@example.com\nTo: mary@example.net\n\nHello.\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	ctx, stop := context.WithTimeout(t.Context(), time.Minute)
	defer stop()
	out := &stopper{stop: stop}
	if err := watch(ctx, dir, out); err != nil {
		t.Fatal(err)
	}
	if got := out.String(); !strings.HasPrefix(got, "=== from <app@example.com> to [mary@example.net]\n") || !strings.HasSuffix(got, "Hello.\r\n") {
		t.Errorf("printed %q", got)
	}
}
