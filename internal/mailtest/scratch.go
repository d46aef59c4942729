package mailtest

import (
	"os"
	"testing"
)

// MemoryDir returns a directory that is removed when the test ends, in memory if
// the system has a place for that. It is for tests that sync often, and do not
// depend on a real disk.
func MemoryDir(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("/dev/shm", "mailroot-test-") //nolint:usetesting // t.TempDir cannot be told where
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { Must(t, os.RemoveAll(dir)) })
	return dir
}
