package pickuptest

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/pickup"
)

// Config holds the settings of a [Directory]. The zero value gives a Pickup
// directory with no agents.
type Config struct {
	// Parser reads the files. The default is a zero pickup.Parser; a *replay.Parser
	// makes it a Replay directory.
	Parser pickup.FileParser
	// Agents act on each message before it is recorded.
	Agents []agent.Agent
	// AnyName takes files whatever their extension.
	AnyName bool
	// Timeout is how long Next and NextBadmail wait. The default is 10 s; negative
	// means no limit.
	Timeout time.Duration
}

// A Directory is a temporary directory with a real watcher, which has no rate limit
// and short waits, and takes one file at a time. Its methods fail the test on an
// error, so call them from the test's own goroutine.
type Directory struct {
	// Path is where the code under test should write its files.
	Path string
	// Transport gets the messages and the reports. Script failures on it.
	Transport *Recorder

	t       testing.TB
	watcher pickup.DirectoryWatcher
	stop    func()
	events  feed[envelope.Event]
	badmail feed[Badmail]
	began   time.Time
	dropped int
}

// Badmail is a file that could be neither sent nor returned.
type Badmail struct {
	// Path names the .bad file, which has the bytes that were dropped.
	Path   string
	Reason string
}

// Watch makes a directory and watches it until the test ends.
func Watch(t testing.TB, config Config) *Directory {
	t.Helper()
	d := &Directory{Path: t.TempDir(), Transport: &Recorder{Timeout: config.Timeout}, t: t, began: time.Now()}
	d.watcher = pickup.DirectoryWatcher{
		Dir: d.Path, Transport: d.Transport, Parser: config.Parser, AnyName: config.AnyName,
		Limiter: pickup.PerMinute(0), Concurrency: 1, ShutdownTimeout: time.Second,
		PollInterval: 250 * time.Millisecond, SettleTime: 50 * time.Millisecond, RetryDelay: 10 * time.Millisecond,
		Logger: testLogger(t), OnEvent: d.record,
	}
	if len(config.Agents) > 0 {
		d.watcher.Transport = newPipeline(t, d.record, config.Agents...).Then(d.Transport)
	}
	d.start()
	t.Cleanup(func() { d.stop() })
	return d
}

func testLogger(t testing.TB) *slog.Logger { return slog.New(slog.NewTextHandler(t.Output(), nil)) }

func (d *Directory) start() {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		if err := d.watcher.Run(ctx); err != nil {
			d.t.Errorf("pickuptest: %v", err)
		}
	}()
	d.stop = func() {
		cancel()
		<-done
	}
}

func (d *Directory) record(event envelope.Event) {
	d.events.add(event)
	if event.Kind == envelope.EventBadmail {
		d.badmail.add(Badmail{Path: event.File, Reason: event.Reason})
	}
}

// Drop puts a file with the given content into the directory. Its lines may end
// in "\n". Files are taken in the order in which they were dropped.
func (d *Directory) Drop(content string) {
	d.t.Helper()
	d.dropped++
	name := fmt.Sprintf("dropped-%06d.eml", d.dropped)
	draft := filepath.Join(d.Path, "."+name)
	// An old file is not waited for, even if it is empty or ends inside its header.
	written := d.began.Add(-time.Hour)
	err := os.WriteFile(draft, []byte(content), 0o600)
	if err == nil {
		err = os.Chtimes(draft, written, written)
	}
	if err == nil {
		err = os.Rename(draft, filepath.Join(d.Path, name))
	}
	if err != nil {
		d.t.Fatalf("pickuptest: drop a file: %v", err)
	}
}

// Next waits for the first message or report that it has not yet returned.
func (d *Directory) Next() *Message {
	d.t.Helper()
	return d.Transport.Next(d.t)
}

// NextBadmail waits for the first badmail that it has not yet returned.
func (d *Directory) NextBadmail() Badmail {
	d.t.Helper()
	return d.badmail.next(d.t, "badmail", d.Transport.Timeout)
}

// Drain waits until every finished file has been tried, and returns all the
// messages so far, those that Next returned included. It is the way to show that
// nothing more was sent.
func (d *Directory) Drain() []*Message {
	d.t.Helper()
	d.stop()
	defer d.start()
	if err := d.watcher.Drain(context.Background()); err != nil && !errors.Is(err, envelope.ErrUnavailable) {
		d.t.Fatalf("pickuptest: %v", err)
	}
	return d.Transport.Messages()
}

// Events returns what the watcher and the agents have reported so far. Call
// [Directory.Drain] first to be sure of them all.
func (d *Directory) Events() []envelope.Event { return d.events.all() }
