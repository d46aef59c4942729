// Package postgrestest starts throwaway PostgreSQL clusters for tests.
package postgrestest

import (
	"crypto/rand"
	"fmt"
	mathrand "math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/mailroot/mailroot/internal/mailtest"
)

const patience = time.Minute

// A Cluster is a server of one test's own. It listens on loopback and asks for a
// password. A benchmark's cluster syncs its log like a real one. A test's does not,
// which only a power cut could show.
type Cluster struct {
	// URL reaches the database "postgres" as the superuser.
	URL string
	// Addr is the host and port in URL.
	Addr string

	bin, dir string
	fsync    bool
	account  *syscall.SysProcAttr
	server   *os.Process // nil while stopped
	exited   chan struct{}
}

// Start makes and starts a cluster, which is removed when the test ends. Without
// Debian's postgresql package the test is skipped, or fails in CI.
func Start(t testing.TB) *Cluster {
	t.Helper()
	found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/postgres") // the pattern is sound
	if len(found) == 0 {
		mailtest.Unavailable(t, "postgresql is not installed")
	}
	//nolint:usetesting // the server's user cannot enter t.TempDir, whose path is also too long for a socket
	dir, err := os.MkdirTemp("", "postgrestest")
	mailtest.Must(t, err)
	c := &Cluster{bin: filepath.Dir(slices.Max(found)), dir: dir}
	_, c.fsync = t.(*testing.B)
	t.Cleanup(func() {
		c.Crash(t)
		mailtest.Must(t, os.RemoveAll(dir))
	})

	password := rand.Text()
	c.create(t, password)
	for tries := 1; ; tries++ {
		// Below the range from which an outgoing connection could take the port during a restart.
		c.Addr = net.JoinHostPort("127.0.0.1", strconv.Itoa(20000+mathrand.IntN(12000)))
		c.URL = "postgres://postgres:" + password + "@" + c.Addr + "/postgres?sslmode=disable"
		if err = c.launch(); err == nil || tries == 5 {
			mailtest.Must(t, err)
			return c
		}
	}
}

func (c *Cluster) create(t testing.TB, password string) {
	t.Helper()
	passwordFile := filepath.Join(c.dir, "password")
	err := os.WriteFile(passwordFile, []byte(password), 0o600)
	mailtest.Must(t, err)
	c.account, err = handOver(c.dir, passwordFile)
	mailtest.Must(t, err)
	walSegmentMiB := "1" // less to write, where speed is not being measured
	if c.fsync {
		walSegmentMiB = "16"
	}
	out, err := c.command("initdb", "--username=postgres", "--pwfile="+passwordFile, "--auth=md5", // SCRAM is slow by design
		"--encoding=UTF8", "--no-locale", "--no-sync", "--wal-segsize="+walSegmentMiB).CombinedOutput()
	if err != nil {
		t.Fatalf("initdb: %v\n%s", err, out)
	}
}

func (c *Cluster) command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(filepath.Join(c.bin, program), args...)
	cmd.Dir, cmd.SysProcAttr = c.dir, c.account
	cmd.Env = []string{"PGDATA=" + filepath.Join(c.dir, "data"), "LC_ALL=C", "TZ=UTC"}
	return cmd
}

func (c *Cluster) launch() error {
	log, err := os.Create(filepath.Join(c.dir, "log"))
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }()
	host, port, _ := net.SplitHostPort(c.Addr)
	cmd := c.command("postgres", "-h", host, "-p", port, "-k", c.dir, "-N", "300", "-c", "fsync="+strconv.FormatBool(c.fsync))
	cmd.Stdout, cmd.Stderr = log, log
	if err := cmd.Start(); err != nil {
		return err
	}
	exited := make(chan struct{})
	c.server, c.exited = cmd.Process, exited
	go func() {
		_ = cmd.Wait() // the log says more
		close(exited)
	}()

	for deadline := time.Now().Add(patience); time.Now().Before(deadline); {
		// The file gives the server's state, so there is no need to knock at a port that may be another's.
		state, _ := os.ReadFile(filepath.Join(c.dir, "data", "postmaster.pid"))
		if strings.Contains(string(state), "\nready") {
			return nil
		}
		select {
		case <-exited:
			c.server, deadline = nil, time.Time{}
		case <-time.After(5 * time.Millisecond):
		}
	}
	text, _ := os.ReadFile(log.Name())
	return fmt.Errorf("postgres did not start:\n%s", text)
}

// Stop shuts the server down in good order, cutting its clients off.
func (c *Cluster) Stop(t testing.TB) { c.end(t, syscall.SIGINT) }

// Crash ends the server at once, so that it must recover from its log.
func (c *Cluster) Crash(t testing.TB) { c.end(t, syscall.SIGQUIT) }

func (c *Cluster) end(t testing.TB, signal os.Signal) {
	if c.server == nil {
		return
	}
	mailtest.Must(t, c.server.Signal(signal))
	select {
	case <-c.exited:
		c.server = nil
	case <-time.After(patience):
		t.Fatal("postgres did not stop")
	}
}

// Restart stops the server if it runs, and starts it again at the same address.
func (c *Cluster) Restart(t testing.TB) {
	t.Helper()
	c.Stop(t)
	mailtest.Must(t, c.launch())
}

// Log returns what the server has logged since it last started.
func (c *Cluster) Log(t testing.TB) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(c.dir, "log"))
	mailtest.Must(t, err)
	return string(text)
}

// SQL runs a script through psql, and returns its rows, one on each line, with
// "|" between the columns.
func (c *Cluster) SQL(t testing.TB, script string) string {
	t.Helper()
	cmd := c.command("psql", "--no-psqlrc", "--quiet", "--no-align", "--tuples-only", "--set=ON_ERROR_STOP=1", c.URL)
	cmd.Stdin = strings.NewReader(script)
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("psql: %v\n%s", err, out)
	}
	return strings.TrimSpace(string(out))
}
