package agent_test

import (
	"bytes"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/replay"
)

// traced returns the files of all traces under dir, by name.
func traced(t *testing.T, dir string) map[string]string {
	paths, err := filepath.Glob(filepath.Join(dir, "*", "*"))
	mailtest.Must(t, err)
	files := map[string]string{}
	for _, path := range paths {
		data, err := os.ReadFile(path)
		mailtest.Must(t, err)
		files[filepath.Base(path)] = string(data)
	}
	return files
}

func tracing(t *testing.T) agent.Config {
	return agent.Config{Tracing: agent.Tracing{Dir: filepath.Join(t.TempDir(), "traces"), Senders: []address{"APP@example.com"}}}
}

func TestTracingShowsWhatEachAgentChanged(t *testing.T) {
	config := tracing(t)
	p := newPipeline(t, config,
		agent.New("edge", agent.Hooks{OnEndOfHeaders: hook(returns(nil)), OnEndOfData: hook(prefix("e"))}),
		onSubmitted("decrypt", func(m *agent.Mail) error { m.SetView(mailtest.Message(t, "Subject: inner\n\nclear text")); return nil }),
		onSubmitted("fork", func(m *agent.Mail) error { m.Fork(local("b"), returns(agent.Discard("junk"))); return add("c")(m) }))
	mailtest.Must(t, transact(t, p.NewReceiver(stranger, p.Then(&sink{})), "a", "b"))

	files := traced(t, config.Tracing.Dir)
	for name, want := range map[string]string{
		"Original.eml": "a b hello", "SmtpReceive0001.eml": "a b hello", "SmtpReceive0002.eml": "a b hello",
		"SmtpReceive0003.eml": "a b hello", "SmtpReceive0004.eml": "a b ehello",
		"Routing0001.eml": "a b ehello", "Routing0002.eml": "a b ehello", "Routing0003.eml": "a c ehello", "Routing0004.eml": "b ehello",
	} {
		env, msg, err := replay.Parse(strings.NewReader(files[name]))
		mailtest.Must(t, err)
		equal(t, short(env.Addresses())+" "+msg.Header.Get("Subject"), want)
	}
	equal(t, len(files), 10)
	contains(t, files["Original.eml"], "The secret.")
	lacks(t, files, "clear text")
	for _, want := range []string{
		"SmtpReceive0004.eml OnEndOfData, after \"edge\"\n\t- field \"Subject: hello\"\n\t+ field \"Subject: ehello\"\n",
		"Routing0002.eml OnSubmittedMessage, after \"decrypt\"\n\tno change\n",
		"\t- recipient \"b@example.net\"\n\t+ recipient \"c@example.net\" NOTIFY=\"NEVER\"\n",
		"\ta new fork\n\t- recipient \"a@example.net\"\n\t+ verdict discard: \"junk\"\n",
	} {
		contains(t, files["changes.txt"], want)
	}
}

func TestTracingIsForChosenSendersAndStaysInItsDirectory(t *testing.T) {
	config := tracing(t)
	p := newPipeline(t, config, onRouted("a", returns(errors.New("down\nfor now"))))
	contains(t, deferred(t, p, mailtest.Envelope("other@example.com", "a@example.net")), "down")
	equal(t, len(traced(t, config.Tracing.Dir)), 0)

	env := to("a")
	env.ID = "a/../../escape"
	for range 2 {
		contains(t, deferred(t, p, env), "down")
	}
	files := traced(t, config.Tracing.Dir)
	equal(t, len(files), 4) // a retry adds to the same trace
	contains(t, files["changes.txt"], `deferred: "down\nfor now"`)
	beside, err := os.ReadDir(filepath.Dir(config.Tracing.Dir))
	mailtest.Must(t, err)
	equal(t, len(beside), 1)
}

func TestTracingPausesAtItsQuota(t *testing.T) {
	var log bytes.Buffer
	config, now := tracing(t), time.Now()
	config.Tracing.Quota, config.Now, config.Logger = 2000, func() time.Time { return now }, slog.New(slog.NewTextHandler(&log, nil))
	p := newPipeline(t, config, onRouted("a", returns(nil)))
	used := func() (size int) {
		for range 30 {
			equal(t, summary(process(t, p, to("a"))), "deliver a")
		}
		for _, text := range traced(t, config.Tracing.Dir) {
			size += len(text)
		}
		return size
	}
	for round := 1; round <= 2; round++ {
		if size := used(); size < 1000 || size > 2000 {
			t.Errorf("%d bytes are used", size)
		}
		equal(t, strings.Count(log.String(), "paused"), round)
		mailtest.Must(t, os.RemoveAll(config.Tracing.Dir))
		now = now.Add(time.Minute)
	}
}

func TestABrokenTraceDirectoryDoesNotStopMail(t *testing.T) {
	var log bytes.Buffer
	config := tracing(t)
	config.Logger = slog.New(slog.NewTextHandler(&log, nil))
	mailtest.Must(t, os.WriteFile(config.Tracing.Dir, nil, 0o600))
	equal(t, summary(process(t, newPipeline(t, config, onRouted("a", returns(nil))), to("a"))), "deliver a")
	contains(t, log.String(), "cannot write a snapshot")
}
