package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/mailroot/mailroot/internal/mailtest"
)

func TestSettingsThatMakeNoSenseAreNamedByTheirKey(t *testing.T) {
	t.Parallel()
	const protectRule = `agents.transport_rules.rules = [{ name = "pay", then.protect = "secret" }]` + "\n"
	root := t.TempDir()
	cases := map[string]string{
		``:                                 "<nil>",
		`hops.copy.drop = {}`:              "<nil>",
		`queue.dir = "."`:                  "<nil>",
		`hops.default.drop.perm = 0o640`:   "<nil>",
		`hops.default.drop.dir = "pickup"`: "pickup.dir and hops.default.drop.dir are both",
		`replay.dir = "./pickup/"`:         "pickup.dir and replay.dir",
		`queue.badmail_dir = "replay"`:     "replay.dir and queue.badmail_dir",
		`logs.dir = "drop"`:                "hops.default.drop.dir and logs.dir",
		`pickup.dir = "queue/exports"`:     "belongs to the queue",
		`hostname = "a b"`:                 "hostname: ",
		`postmaster = "nobody"`:            "postmaster: ",
		`hops.default.rate = -5`:           "hops.default.rate cannot",
		`pickup.poll_interval = "off"`:     "pickup.poll_interval cannot",
		`pickup.legacy_charset = "Dir"`:    `legacy_charset: "Dir"`,
		`replay.default_domain = "a b"`:    "replay: parser setting default_domain",
		`hops.default.drop.perm = 644`:     "in octal",
		`pipeline.trusted_hops = ["typo"]`: `the hop "typo"`,
		protectRule:                        "needs [agents.protect]",
		protectRule + `agents.protect.templates.other.gcm = true`: `the template "secret"`,
	}
	if os.Symlink(root, filepath.Join(root, "link")) == nil {
		cases[`hops.default.drop.dir = "link/replay"`] = "replay.dir and hops.default.drop.dir"
	}
	for text, want := range cases {
		c := &config{Root: root}
		mailtest.Must(t, decodeTOML([]byte(text), c))
		wantIn(t, fmt.Sprint(text, " gives ", c.validate()), want)
	}
}

func TestASecondGatewayTouchesNothing(t *testing.T) {
	t.Parallel()
	root := t.TempDir()
	first := startGateway(t, "--root", root, "--listen", "127.0.0.1:0")
	exporting := put(t, filepath.Join(root, "queue", "exports", "a.eml"), "")
	out, _ := exec.Command("mailroot", "run", "--once", "--root", root, "--store", "postgres://127.0.0.1:1/mail").CombinedOutput()
	wantIn(t, string(out), "already running")
	_, err := os.Stat(exporting)
	mailtest.Must(t, err)
	first.kill()
	wantIn(t, first.log.String(), "give --accept or --relay-from")
}

func TestAClosedPipeDoesNotCutTheWorkShort(t *testing.T) {
	if t.Parallel(); runtime.GOOS == "windows" {
		t.Skip("it has no SIGPIPE")
	}
	root := t.TempDir()
	put(t, filepath.Join(root, "pickup", "junk.eml"), "no header")
	reader, writer, err := os.Pipe()
	mailtest.Must(t, err)
	mailtest.Must(t, reader.Close())
	defer func() { _ = writer.Close() }()
	for _, args := range [][]string{{"run", "--once"}, {"queue", "list"}} {
		cmd := exec.Command("mailroot", append(args, "--root", root)...)
		cmd.Stdout, cmd.Stderr = writer, writer
		mailtest.Must(t, cmd.Run())
	}
}
