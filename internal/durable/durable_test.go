package durable_test

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/mailroot/mailroot/internal/durable"
	"github.com/mailroot/mailroot/internal/mailtest"
)

func TestOnlyReplaceReplacesAndNoDraftIsLeft(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "a", "b")
	mailtest.Must(t, durable.MkdirAll(dir, 0o700))
	draft, path := filepath.Join(dir, ".draft"), filepath.Join(dir, "file")
	write := func(text string, failure error) func(io.Writer) error {
		return func(w io.Writer) error {
			_, err := io.WriteString(w, text)
			return errors.Join(err, failure)
		}
	}
	expect := func(err, wantErr error, want string) {
		t.Helper()
		got, _ := os.ReadFile(path)
		entries, _ := os.ReadDir(dir)
		if !errors.Is(err, wantErr) || string(got) != want || len(entries) != 1 {
			t.Errorf("got %v, %q and %d files; want %v and %q", err, got, len(entries), wantErr, want)
		}
	}
	expect(durable.Publish(draft, path, 0o600, write("first", nil)), nil, "first")
	expect(durable.Publish(draft, path, 0o600, write("second", nil)), fs.ErrExist, "first")
	expect(durable.Replace(draft, path, 0o600, write("cut", io.ErrShortWrite)), io.ErrShortWrite, "first")
	expect(durable.Replace(draft, path, 0o600, write("third", nil)), nil, "third")
	if err := durable.MkdirAll(path, 0o700); err == nil {
		t.Error("a file passed for a directory")
	}
}
