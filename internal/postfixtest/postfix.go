// Package postfixtest runs a private Postfix for tests and benchmarks. It listens
// on loopback, makes no DNS queries, and leaves the machine's own Postfix alone.
package postfixtest

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/mailroot/mailroot/internal/mailtest"
)

const services = `pickup unix n - n 60 1 pickup
cleanup unix n - n - 0 cleanup
qmgr unix n - n 300 1 qmgr
rewrite unix - - n - - trivial-rewrite
bounce unix - - n - 0 bounce
defer unix - - n - 0 bounce
trace unix - - n - 0 bounce
flush unix n - n 1000? 0 flush
proxymap unix - - n - - proxymap
smtp unix - - n - - smtp
error unix - - n - - error
retry unix - - n - - error
anvil unix - - n - 1 anvil
scache unix - - n - 1 scache
postlog unix-dgram n - n - 1 postlogd
`

// Config holds the settings of a [Server].
type Config struct {
	// RelayHost is the loopback "ip:port" that gets all mail. It must be set.
	RelayHost string
	// Settings add to main.cf, or override it.
	Settings map[string]string
}

// A Server is one Postfix instance.
type Server struct {
	// Addr is where it takes SMTP once started.
	Addr string
	// Maildrop is the directory where [Server.Sendmail] leaves messages.
	Maildrop string

	root, etc string
	master    *process
}

// New prepares an instance without starting it, so that its maildrop can be filled
// first. It needs root. The end of the test stops and removes it, and shows its
// log after a failure.
func New(t testing.TB, config Config) *Server {
	t.Helper()
	mailtest.Require(t, "postfix")
	if os.Geteuid() != 0 {
		mailtest.Unavailable(t, "Postfix runs only as root")
	}
	relayIP, relayPort, _ := net.SplitHostPort(config.RelayHost)
	if !net.ParseIP(relayIP).IsLoopback() {
		t.Fatalf("the RelayHost %q is not a loopback ip:port", config.RelayHost)
	}
	root, err := os.MkdirTemp("", "postfix") //nolint:usetesting // the postfix user cannot enter t.TempDir
	mailtest.Must(t, err)
	s := &Server{Addr: freeAddress(t), Maildrop: filepath.Join(root, "spool", "maildrop"), root: root, etc: filepath.Join(root, "etc")}
	t.Cleanup(func() {
		if s.Stop(); t.Failed() {
			log, _ := os.ReadFile(filepath.Join(root, "log"))
			t.Logf("the end of Postfix's log:\n%s", log[max(len(log)-8<<10, 0):])
		}
		mailtest.Must(t, os.RemoveAll(root))
	})
	s.makeDirectories(t)
	settings := s.defaults()
	settings["relayhost"] = "[" + relayIP + "]:" + relayPort
	maps.Copy(settings, config.Settings)
	var mainCF strings.Builder
	for name, value := range settings {
		fmt.Fprintf(&mainCF, "%s = %s\n", name, value)
	}
	s.write(t, "main.cf", mainCF.String())
	s.write(t, "master.cf", s.Addr+" inet n - n - - smtpd\n"+services)
	return s
}

// makeDirectories does the part of "postfix check" that matters, seconds sooner.
func (s *Server) makeDirectories(t testing.TB) {
	t.Helper()
	owner, userErr := user.Lookup("postfix")
	group, groupErr := user.LookupGroup("postdrop")
	mailtest.Must(t, errors.Join(userErr, groupErr))
	uid, userErr := strconv.Atoi(owner.Uid)
	gid, groupErr := strconv.Atoi(group.Gid)
	mailtest.Must(t, errors.Join(userErr, groupErr))
	create := func(uid int, mode os.FileMode, names string) {
		for name := range strings.FieldsSeq(names) {
			dir := filepath.Join(s.root, name)
			mailtest.Must(t, errors.Join(os.MkdirAll(dir, mode), os.Chmod(dir, mode), os.Chown(dir, uid, gid)))
		}
	}
	create(0, 0o755, ". etc spool spool/pid")
	create(uid, 0o730, "spool/maildrop")
	create(uid, 0o710, "spool/public")
	create(uid, 0o700, `data spool/private spool/incoming spool/active spool/deferred spool/hold
		spool/bounce spool/defer spool/trace spool/flush spool/corrupt`)
}

func (s *Server) defaults() map[string]string {
	return map[string]string{
		"compatibility_level":                "3.6",
		"queue_directory":                    filepath.Dir(s.Maildrop),
		"data_directory":                     filepath.Join(s.root, "data"),
		"maillog_file":                       filepath.Join(s.root, "log"),
		"maillog_file_prefixes":              s.root,
		"myhostname":                         "postfix.example.com",
		"mydestination":                      "",
		"mynetworks":                         "127.0.0.0/8",
		"inet_interfaces":                    "127.0.0.1",
		"inet_protocols":                     "ipv4",
		"alias_maps":                         "",
		"smtp_dns_support_level":             "disabled",
		"smtp_host_lookup":                   "native",
		"smtpd_peername_lookup":              "no",
		"in_flow_delay":                      "0",
		"smtp_connection_cache_destinations": "static:all",
	}
}

// write backdates the file, as Postfix waits for one that looks freshly edited.
func (s *Server) write(t testing.TB, name, content string) {
	t.Helper()
	path, past := filepath.Join(s.etc, name), time.Now().Add(-time.Hour)
	mailtest.Must(t, os.WriteFile(path, []byte(content), 0o644))
	mailtest.Must(t, os.Chmod(path, 0o644))
	mailtest.Must(t, os.Chtimes(path, past, past))
}

// Start returns once the instance listens.
func (s *Server) Start(t testing.TB) {
	t.Helper()
	daemons := strings.TrimSpace(run(t, nil, mailtest.Require(t, "postconf"), "-c", s.etc, "-h", "daemon_directory"))
	// As our child it can be waited for, and -e ends it if the test is killed.
	s.master = startListener(t, s.Addr, filepath.Join(daemons, "master"), "-c", s.etc, "-e", "1800")
}

// Stop ends the instance and its daemons, if it is running.
func (s *Server) Stop() {
	if s.master != nil {
		s.master.stop()
	}
}

// Sendmail puts a message in the maildrop, for the recipients in its header.
func (s *Server) Sendmail(t testing.TB, sender string, message []byte) {
	t.Helper()
	run(t, message, mailtest.Require(t, "sendmail"), "-C", s.etc, "-t", "-i", "-f", sender)
}

func run(t testing.TB, input []byte, program string, args ...string) string {
	t.Helper()
	var complaints bytes.Buffer
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Stdin, cmd.Stderr = bytes.NewReader(input), &complaints
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, &complaints)
	}
	return string(out)
}
