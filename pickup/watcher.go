package pickup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"path/filepath"
	"time"

	"golang.org/x/time/rate"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/envelope/dsn"
	"github.com/mailroot/mailroot/internal/intake"
	"github.com/mailroot/mailroot/replay"
)

const (
	defaultPerMinute       = 100
	defaultConcurrency     = 8
	defaultPollInterval    = 5 * time.Second
	defaultSettleTime      = 250 * time.Millisecond
	defaultRetryDelay      = time.Second
	defaultShutdownTimeout = 10 * time.Second
)

// A FileParser makes a message of a file, as *[Parser] and *[replay.Parser] do.
type FileParser interface {
	// ParseAt is called from several goroutines at once, and may leave the body in
	// r. An *[envelope.Refusal] is final, and any other error is tried again.
	ParseAt(r io.ReaderAt, size int64) (*envelope.Envelope, *envelope.Message, error)
}

// A DirectoryWatcher sends the files that appear in a Pickup or Replay directory,
// oldest first.
//
// Once its writer has finished, name.eml is renamed to name.tmp, and deleted when
// the transport has taken it. A temporary failure is tried again, for the
// recipients that failed. A permanent one goes back to the sender in a report,
// through the same transport. What can be neither sent nor returned is renamed to
// name.bad. No file is ever replaced.
//
// Only Dir and Transport must be set. Several watchers, in one process or many,
// can share a directory if they run under one account.
type DirectoryWatcher struct {
	// Dir is the directory, or a link to it. If it is missing at the start it is
	// made: for Replay with access for its owner only, otherwise for its group too.
	Dir string
	// Transport takes the messages and the reports. While it fails with
	// [envelope.ErrUnavailable], files wait in the directory.
	Transport envelope.Transport
	// Parser reads the files. The default is a zero [Parser]; a *[replay.Parser]
	// makes this a Replay directory.
	Parser FileParser
	// Reporter makes the reports on failures. Set its From to an address of yours.
	Reporter dsn.Reporter

	// Limiter paces the files, retries included, and can be shared by watchers.
	// The default is PerMinute(100), as in Exchange; PerMinute(0) is unlimited.
	Limiter *rate.Limiter
	// Concurrency limits the files in flight. The default is 8. With 1 they reach
	// the transport strictly in order; a queue, which commits in groups, is fastest
	// with some hundreds. Large files are held to fewer, to bound memory.
	Concurrency int
	// AnyName takes files whatever their extension, as IIS does, rather than only
	// .eml. Dot-files and .bad files are still left alone.
	AnyName bool

	// PollInterval is the time between listings of the directory. The default is
	// 5 s. A local directory also wakes the watcher at once. Where nothing can tell
	// whether a file is still open, as on a share, it must stay unchanged this long.
	PollInterval time.Duration
	// SettleTime is how long a file that was written in place must stay unchanged
	// after it is closed, since scripts append in steps. The default is 250 ms;
	// negative means no wait. On Linux a file that was renamed in does not wait.
	SettleTime time.Duration
	// RetryDelay is the wait after a first temporary failure. The default is 1 s.
	// It doubles up to ten minutes, or up to 30 s for an unavailable transport.
	RetryDelay time.Duration
	// ShutdownTimeout is how long sends in flight may go on once the context of Run
	// or Drain has ended. One that is cut short may be repeated at the next start.
	// The default is 10 s; negative means no limit.
	ShutdownTimeout time.Duration

	// Logger gets what needs attention. If nil, nothing is logged.
	Logger *slog.Logger
	// OnEvent, if set, gets a RECEIVE event for each file before it is sent, and
	// then any DEFER, FAIL, DSN and BADMAIL.
	OnEvent func(envelope.Event)
}

// PerMinute returns a limiter for n files a minute, which lets a minute's worth
// through at once. Zero or less means no limit.
func PerMinute(n int) *rate.Limiter {
	if n <= 0 {
		return rate.NewLimiter(rate.Inf, 1)
	}
	return rate.NewLimiter(rate.Limit(n)/60, n)
}

// Run watches the directory until ctx ends, waits for the sends in flight, and
// returns nil. It outlasts a directory that vanishes and returns.
//
// It fails if a setting is wrong or the directory cannot be opened at the start,
// and if it had to leave behind a Send that ignored the end of its context.
func (w *DirectoryWatcher) Run(ctx context.Context) error {
	config, err := w.config()
	if err != nil {
		return err
	}
	return intake.Run(ctx, config)
}

// Drain tries once each file that is in the directory, and returns. It waits for
// fresh files to settle and for the Limiter, but not for a writer that has its
// file open. The fate of a single file is no error: it is told through OnEvent and
// Logger, and a file that failed for now stays for the next call.
//
// Besides failing as Run does, it stops early with the error of ctx, or with one
// that wraps [envelope.ErrUnavailable].
func (w *DirectoryWatcher) Drain(ctx context.Context) error {
	config, err := w.config()
	if err != nil {
		return err
	}
	return intake.Drain(ctx, config)
}

func (w *DirectoryWatcher) config() (intake.Config, error) {
	if err := w.check(); err != nil {
		return intake.Config{}, err
	}
	dir, err := filepath.Abs(w.Dir)
	if err != nil {
		return intake.Config{}, fmt.Errorf("pickup.DirectoryWatcher.Dir: %w", err)
	}
	config := intake.Config{
		Dir: dir, Perm: 0o770, Transport: w.Transport, Parse: new(Parser).ParseAt, Reporter: w.Reporter,
		Limiter: cmp.Or(w.Limiter, PerMinute(defaultPerMinute)), AnyName: w.AnyName,
		Concurrency:     cmp.Or(w.Concurrency, defaultConcurrency),
		PollInterval:    cmp.Or(w.PollInterval, defaultPollInterval),
		SettleTime:      max(cmp.Or(w.SettleTime, defaultSettleTime), 0),
		RetryDelay:      cmp.Or(w.RetryDelay, defaultRetryDelay),
		ShutdownTimeout: cmp.Or(w.ShutdownTimeout, defaultShutdownTimeout),
		Logger:          cmp.Or(w.Logger, slog.New(slog.DiscardHandler)), OnEvent: w.OnEvent,
	}
	if w.Parser != nil {
		config.Parse = w.Parser.ParseAt
	}
	if _, ok := w.Parser.(*replay.Parser); ok {
		config.Perm = 0o700 // its files can claim any origin
	}
	return config, nil
}

func (w *DirectoryWatcher) check() error {
	switch {
	case w.Dir == "":
		return errors.New("pickup.DirectoryWatcher.Dir is empty: name the directory to watch")
	case w.Transport == nil:
		return errors.New("pickup.DirectoryWatcher.Transport is nil: set what takes the messages")
	case w.Concurrency < 0, w.PollInterval < 0, w.RetryDelay < 0:
		return errors.New("pickup.DirectoryWatcher: Concurrency, PollInterval and RetryDelay cannot be negative: use zero for the default")
	case w.Limiter != nil && w.Limiter.Limit() != rate.Inf && w.Limiter.Burst() < 1:
		return errors.New("pickup.DirectoryWatcher.Limiter has no burst, so it would allow no file: use pickup.PerMinute")
	}
	return nil
}
