package tracking

import (
	"bytes"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/mailroot/mailroot/internal/wake"
)

const (
	flushDelay = 200 * time.Millisecond
	flushSize  = 256 << 10
	// maxPending rides out a disk that stalls for three seconds at full speed.
	maxPending    = 32 << 20
	pruneInterval = time.Hour
	// complaintInterval keeps a full disk from filling the host's own log too.
	complaintInterval = time.Minute
)

// A writer gathers lines in memory, and a goroutine of its own takes them to the disk.
type writer struct {
	mu       sync.Mutex
	preamble []byte
	pending  []byte
	overflow int // lines for which pending had no room
	closed   bool

	filled, full wake.Signal
	stop, done   chan struct{}

	diskMu sync.Mutex // guards the rest
	series
	spare      []byte
	lost       int
	lastFault  error
	complained time.Time
}

func openWriter(dir, prefix string, cfg Config) (*writer, error) {
	if prefix == "" || strings.ContainsFunc(prefix, func(r rune) bool { return r < 'A' || r > 'Z' }) {
		return nil, fmt.Errorf("the log's prefix %q must be made of the letters A to Z", prefix)
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("open the %s log: %w", prefix, err)
	}
	w := &writer{
		series: series{dir: dir, prefix: prefix, cfg: cfg.withDefaults()},
		filled: wake.NewSignal(), full: wake.NewSignal(),
		stop: make(chan struct{}), done: make(chan struct{}),
	}
	w.prune()
	go w.run()
	return w, nil
}

// Write succeeds even if the lines have to be given up, so that a caller has no
// reason to stop its work or its logging.
func (w *writer) Write(p []byte) (int, error) {
	lines := p
	for len(lines) > 0 && lines[0] == '#' {
		_, lines, _ = bytes.Cut(lines, []byte("\n"))
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.closed {
		return 0, fs.ErrClosed
	}
	if len(lines) < len(p) {
		w.preamble = bytes.Clone(p[:len(p)-len(lines)])
	}
	before := len(w.pending)
	if before+len(lines) > maxPending {
		w.overflow += countLines(lines)
		return len(p), nil
	}
	if before+len(lines) > cap(w.pending) { // append grows large slices slowly, and mail waits for each copy
		w.pending = slices.Grow(w.pending, min(before+len(lines), maxPending-before))
	}
	if w.pending = append(w.pending, lines...); before == 0 {
		w.filled.Raise()
	}
	if before < flushSize && len(w.pending) >= flushSize {
		w.full.Raise()
	}
	return len(p), nil
}

func countLines(text []byte) int { return bytes.Count(text, []byte("\n")) }

func (w *writer) run() {
	defer close(w.done)
	pruning := time.NewTicker(pruneInterval)
	defer pruning.Stop()
	for {
		select {
		case <-w.stop:
			return
		case <-pruning.C:
			w.diskMu.Lock()
			w.prune()
			w.diskMu.Unlock()
		case <-w.filled:
			select {
			case <-w.stop:
				return
			case <-w.full:
			case <-time.After(flushDelay):
			}
			_ = w.flush() // it logs its failures
		}
	}
}

func (w *writer) flush() error {
	w.diskMu.Lock()
	defer w.diskMu.Unlock()
	w.mu.Lock()
	lines, preamble, overflow, closed := w.pending, w.preamble, w.overflow, w.closed
	w.pending, w.overflow = w.spare, 0
	w.mu.Unlock()

	unwritten, err := w.append(preamble, lines)
	if w.spare = lines[:0]; cap(lines) > 8*flushSize {
		w.spare = nil
	}
	if overflow > 0 {
		w.lost, w.lastFault = w.lost+overflow, fmt.Errorf("the disk fell %d MiB behind", maxPending>>20)
	}
	if err != nil {
		err = fmt.Errorf("write the %s log: %w", w.prefix, err)
		w.lost, w.lastFault = w.lost+countLines(unwritten), err
	}
	if w.lost > 0 && (closed || time.Since(w.complained) >= complaintInterval) {
		w.cfg.Logger.Error("log lines were lost", "dir", w.dir, "log", w.prefix, "lines", w.lost, "error", w.lastFault)
		w.lost, w.complained = 0, time.Now()
	}
	return err
}

func (w *writer) Close() error {
	w.mu.Lock()
	if !w.closed {
		w.closed = true
		close(w.stop)
	}
	w.mu.Unlock()
	<-w.done
	return w.flush()
}
