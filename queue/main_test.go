package queue_test

import (
	"fmt"
	"os"
	"os/exec"
	"testing"
)

// children are what the test binary does in place of testing, when a test runs
// it as a process that can be killed. Each is given a directory.
var children = map[string]func(dir string) error{"bombs": runBombs}

func TestMain(m *testing.M) {
	job := os.Getenv("QUEUE_TEST_CHILD")
	if job == "" {
		os.Exit(m.Run())
	}
	if err := children[job](os.Args[1]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func child(t testing.TB, job, dir string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), os.Args[0], dir)
	cmd.Env = append(os.Environ(), "QUEUE_TEST_CHILD="+job, "GORACE=atexit_sleep_ms=0", "GOMAXPROCS=1")
	return cmd
}
