// Package intake is the engine of pickup.DirectoryWatcher.
//
// One goroutine, the session, owns all that is known about the directory. It
// decides when a file's writer has finished, and opens and locks the files in
// order. Each is then an attempt on a worker, which parses, claims, sends and
// deletes it, and reports back.
package intake

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"runtime"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/envelope/dsn"
	"github.com/mailroot/mailroot/internal/claim"
	"github.com/mailroot/mailroot/internal/durable"
)

// Config is the settings of a pickup.DirectoryWatcher, with the defaults filled in.
type Config struct {
	Dir             string      // absolute
	Perm            fs.FileMode // for a directory that has to be made
	Transport       envelope.Transport
	Parse           func(r io.ReaderAt, size int64) (*envelope.Envelope, *envelope.Message, error)
	Reporter        dsn.Reporter
	Limiter         *rate.Limiter
	AnyName         bool
	Concurrency     int
	PollInterval    time.Duration
	SettleTime      time.Duration
	RetryDelay      time.Duration
	ShutdownTimeout time.Duration // negative is no limit
	Logger          *slog.Logger
	OnEvent         func(envelope.Event)

	// For tests: faults in the file system, and a directory that notifies nobody.
	Hook     claim.Hook
	PollOnly bool
}

// abandonAfter is how long a Send has to return once its context has ended.
const abandonAfter = 2 * time.Second

var errAbandoned = errors.New("the transport ignored the end of its context; the files that it holds stay claimed until it returns")

// A watcher is what outlasts one directory, which may vanish and return.
type watcher struct {
	Config
	sending  context.Context // ends ShutdownTimeout after the caller's
	abandon  chan struct{}   // closed abandonAfter later still
	throttle throttle
	carried  map[string]*history // of files that were waiting when their directory went
}

// Run takes files in until ctx ends.
func Run(ctx context.Context, config Config) error {
	return watch(ctx, config, func(w *watcher, dir *claim.Dir) error {
		for dir != nil {
			s := w.newSession(dir, false)
			lost := s.run(ctx)
			if lost != nil {
				w.Logger.Error("the directory is gone; waiting for it to return", "error", lost)
			}
			if err := s.close(); err != nil {
				return err
			}
			if !s.scanned {
				sleep(w.checkInterval(), ctx.Done()) // lest one that is lost as soon as it is found make us spin
			}
			dir = w.awaitDir(ctx)
		}
		return nil
	})
}

// Drain tries once each file that is there.
func Drain(ctx context.Context, config Config) error {
	return watch(ctx, config, func(w *watcher, dir *claim.Dir) error {
		s := w.newSession(dir, true)
		if err := errors.Join(s.run(ctx), s.close()); err != nil {
			return fmt.Errorf("drain %s: %w", w.Dir, err)
		}
		return nil
	})
}

func watch(ctx context.Context, config Config, work func(*watcher, *claim.Dir) error) error {
	config.Logger = config.Logger.With("dir", config.Dir)
	w := &watcher{Config: config, abandon: make(chan struct{})}
	w.throttle = throttle{limiter: w.Limiter, logger: w.Logger}
	defer w.throttle.cancel()

	if err := durable.MkdirAll(w.Dir, w.Perm); err != nil {
		return fmt.Errorf("make the watched directory: %w", err)
	}
	dir, err := w.openDir()
	if err != nil {
		return fmt.Errorf("open the watched directory: %w", err)
	}
	defer w.superviseShutdown(ctx)()
	return work(w, dir)
}

func (w *watcher) openDir() (*claim.Dir, error) {
	dir, err := claim.OpenDir(w.Dir, w.Hook)
	if err == nil && runtime.GOOS != "windows" && dir.Mode()&0o002 != 0 {
		w.Logger.Warn("the directory is world-writable, so any account can send mail as anyone; remove that permission")
	}
	return dir, err
}

// awaitDir returns the directory once it is back, or nil when ctx ends. Making it
// anew would get in the way of whoever is replacing or remounting it.
func (w *watcher) awaitDir(ctx context.Context) *claim.Dir {
	for ctx.Err() == nil {
		if dir, err := w.openDir(); err == nil {
			w.Logger.Info("the directory is back")
			return dir
		}
		sleep(w.checkInterval(), ctx.Done())
	}
	return nil
}

func (w *watcher) checkInterval() time.Duration { return min(w.PollInterval, time.Second) }

// superviseShutdown ends w.sending and closes w.abandon in their time.
func (w *watcher) superviseShutdown(ctx context.Context) (stop func()) {
	var cancel context.CancelFunc
	w.sending, cancel = context.WithCancel(context.WithoutCancel(ctx))
	stopped := make(chan struct{})
	var supervisor sync.WaitGroup
	supervisor.Go(func() {
		select {
		case <-ctx.Done():
		case <-stopped:
			return
		}
		if w.ShutdownTimeout >= 0 && sleep(w.ShutdownTimeout, stopped) {
			cancel()
			if sleep(abandonAfter, stopped) {
				close(w.abandon)
			}
		}
	})
	return func() {
		close(stopped)
		supervisor.Wait()
		cancel()
	}
}

// sleep reports whether the whole time passed.
func sleep(d time.Duration, interrupt <-chan struct{}) bool {
	select {
	case <-time.After(d):
		return true
	case <-interrupt:
		return false
	}
}

// backOff doubles first for each failure after the first, up to limit.
func backOff(first, limit time.Duration, failures int) time.Duration {
	delay := first
	for ; failures > 1 && delay < limit; failures-- {
		delay = min(2*delay, limit)
	}
	return delay
}
