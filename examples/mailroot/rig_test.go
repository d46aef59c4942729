package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/emersion/go-sasl"
	"github.com/emersion/go-smtp"
	"github.com/rogpeppe/go-internal/testscript"

	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/internal/postgrestest"
)

const (
	sender = "app@example.com"
	// patience only bounds a test that has already failed.
	patience = time.Minute
)

// TestMain puts the test binary on the path as "mailroot".
func TestMain(m *testing.M) {
	_ = os.Setenv("GORACE", "atexit_sleep_ms=0")
	testscript.Main(m, map[string]func(){"mailroot": main})
}

func mail(to, body string) string {
	return fmt.Sprintf("From: %s\r\nTo: %s\r\nSubject: check\r\n\r\n%s", sender, to, body)
}

// put writes a file that was finished an hour ago.
func put(t testing.TB, path, text string) string {
	t.Helper()
	then := time.Now().Add(-time.Hour)
	mailtest.Must(t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(text), 0o600), os.Chtimes(path, then, then)))
	return path
}

func writeConfig(t testing.TB, text string) string {
	return put(t, filepath.Join(t.TempDir(), "mailroot.toml"), text)
}

func sharedStoreConfig(t testing.TB, cluster *postgrestest.Cluster) string {
	return writeConfig(t, fmt.Sprintf("[queue.postgres]\nurl = %q\n", cluster.URL))
}

// mailroot runs the command to its end, and returns all that it printed.
func mailroot(t testing.TB, args ...string) string {
	t.Helper()
	out, err := exec.Command("mailroot", args...).CombinedOutput()
	if err != nil {
		t.Fatalf("mailroot %s: %v\n%s", strings.Join(args, " "), err, out)
	}
	return string(out)
}

// A process is a gateway that has said that it is running.
type process struct {
	*exec.Cmd
	// addresses has where it listens, by "SMTP" and "admin".
	addresses map[string][]string
	log       strings.Builder // complete once wait has returned
	wait      func() error
}

func startGateway(t testing.TB, flags ...string) *process {
	t.Helper()
	return startProcess(t, exec.Command("mailroot", append([]string{"run", "--rate", "0"}, flags...)...))
}

func startProcess(t testing.TB, cmd *exec.Cmd) *process {
	t.Helper()
	p := &process{Cmd: cmd, addresses: map[string][]string{}}
	stderr, err := p.StderrPipe()
	mailtest.Must(t, errors.Join(err, p.Start()))
	lines, logged := bufio.NewReader(io.TeeReader(stderr, &p.log)), make(chan struct{})
	p.wait = sync.OnceValue(func() error {
		<-logged
		return p.Wait()
	})
	listening := regexp.MustCompile(`msg=listening for=(\S+) address=(\S+)`)
	for line := ""; !strings.Contains(line, "msg=running"); {
		if line, err = lines.ReadString('\n'); err != nil {
			t.Fatalf("the gateway ended with %v:\n%s", p.Wait(), p.log.String())
		}
		if m := listening.FindStringSubmatch(line); m != nil {
			p.addresses[m[1]] = append(p.addresses[m[1]], m[2])
		}
	}
	go func() {
		defer close(logged)
		_, _ = io.Copy(io.Discard, lines)
	}()
	t.Cleanup(func() {
		if p.kill(); t.Failed() {
			t.Logf("the gateway logged:\n%.4000s", p.log.String())
		}
	})
	return p
}

func (p *process) kill() {
	_ = p.Process.Kill()
	_ = p.wait()
}

// A smartHost is another author's SMTP server, on loopback.
type smartHost struct {
	address string
	got     chan delivery
}

type delivery struct {
	login, from string
	to          []string
	data        string
}

func startSmartHost(t testing.TB, configure func(*smtp.Server)) *smartHost {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	mailtest.Must(t, err)
	h := &smartHost{address: l.Addr().String(), got: make(chan delivery, 100_000)}
	server := smtp.NewServer(smtp.BackendFunc(func(*smtp.Conn) (smtp.Session, error) { return &conversation{host: h}, nil }))
	server.AllowInsecureAuth, server.EnableSMTPUTF8, server.EnableDSN, server.ErrorLog = true, true, true, log.New(io.Discard, "", 0)
	if configure != nil {
		configure(server)
	}
	go func() { _ = server.Serve(l) }()
	t.Cleanup(func() { _ = server.Close() })
	return h
}

func (h *smartHost) next(t testing.TB) delivery {
	t.Helper()
	select {
	case d := <-h.got:
		return d
	case <-time.After(patience):
		t.Fatal("nothing was delivered")
		return delivery{}
	}
}

type conversation struct {
	delivery
	host *smartHost
}

func (c *conversation) AuthMechanisms() []string { return []string{sasl.Plain, "XOAUTH2"} }

// Auth takes any login, and notes what the client sent.
func (c *conversation) Auth(string) (sasl.Server, error) { return c, nil }

func (c *conversation) Next(response []byte) (challenge []byte, done bool, err error) {
	c.login = string(response)
	return nil, response != nil, nil
}

func (c *conversation) Mail(from string, _ *smtp.MailOptions) error {
	c.from, c.to = from, nil
	return nil
}

func (c *conversation) Rcpt(to string, _ *smtp.RcptOptions) error {
	c.to = append(c.to, to)
	return nil
}

func (c *conversation) Data(r io.Reader) error {
	data, err := io.ReadAll(r)
	if c.data = string(data); err == nil {
		c.host.got <- c.delivery
	}
	return err
}

func (c *conversation) Reset() {}

func (c *conversation) Logout() error { return nil }
